"""The direct gap of a model between the points of any mesh: its minima, its nodes, and its check by DFT."""

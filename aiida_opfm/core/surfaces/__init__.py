"""The surfaces of a model, and the edges of a layer: where to cut, and what is seen there."""

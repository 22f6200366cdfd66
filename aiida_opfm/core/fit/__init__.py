"""From the bands of a DFT run to a tight-binding model that spans the gap."""

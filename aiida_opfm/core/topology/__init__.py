"""Wilson loops, and the invariants that follow from the overlaps."""

"""A physics on a cell that is cut into slabs."""

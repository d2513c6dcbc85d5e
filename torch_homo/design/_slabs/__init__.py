"""The design tools on a cell that is cut into slabs."""

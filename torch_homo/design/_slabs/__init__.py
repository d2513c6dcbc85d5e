"""The design tools on a cell that is cut along x into one slab for each rank."""

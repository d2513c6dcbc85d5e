"""Orbits and connectivity of a cell that is cut along x into one slab for each rank."""

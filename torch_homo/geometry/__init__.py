"""Geometry: parametrized shapes, surface meshes, symmetry orbits and connectivity."""

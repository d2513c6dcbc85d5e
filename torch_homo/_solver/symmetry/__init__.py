"""Solving only the part of a cell, and the load cases, that its symmetry does not repeat."""

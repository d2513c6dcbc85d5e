"""Multigrid-preconditioned conjugate gradients for the cell problem, written once over the ops."""

"""Optimizers for densities under a volume constraint."""

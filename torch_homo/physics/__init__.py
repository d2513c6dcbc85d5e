"""Elasticity, conduction, thermal expansion and local fields, as differentiable torch ops."""

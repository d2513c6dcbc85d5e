"""The default preconditioner: a V-cycle of Chebyshev-weighted Jacobi steps."""

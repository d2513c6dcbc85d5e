"""The paper's multigrid scheme: Gauss-Seidel, Galerkin stencils and a direct coarsest solve."""

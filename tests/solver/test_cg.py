"""CG knows only an operator, a preconditioner and a right-hand side: here, dense matrices."""

import numpy as np
import pytest
import torch

from torch_homo._solver.cg import conjugate_gradients
from torch_homo._solver.magnitudes import Magnitudes
from torch_homo._solver.stopping import Monitor, StoppingCriteria
from torch_homo._solver.symmetry.reduction import Reduction
from torch_homo._solver.vectors import Vectors

SIZE = 3 * 2 * 3 * 4


def solve(A, M, b):
    """Returns the solution and the number of steps."""

    def operator(x, out, sums):
        out.view(-1).copy_(A @ x.flatten())
        sums.fill_((x * out).sum())

    def preconditioner(r, z, spare, sums):
        spare.view(-1).copy_(M @ r.flatten())
        sums.fill_((r * spare).sum())
        return spare, z

    def rhs(u, out, sums):
        u = torch.zeros_like(b) if u is None else u.flatten()
        out.view(-1).copy_(b - A @ u)
        sums[..., 0], sums[..., 1] = out.square().sum(), u @ A @ u - 2 * b @ u

    reduction, one = Reduction(None, (2, 3, 4)), np.ones((1, 1))
    vectors = Vectors(reduction.domain, reduction.medium, (1, 1), b)
    magnitudes = Magnitudes(0 * one, float(b @ b) * one, one, one, one, one, 1.0, 1.0)
    monitor = Monitor(StoppingCriteria(1e-10, 1e-14, 500), magnitudes, 2e-16, 4)
    vectors.open(u := torch.empty_like(vectors.r), warm=False)
    conjugate_gradients(operator, preconditioner, rhs, vectors, monitor)
    return u.flatten(), monitor.steps.item()


@pytest.mark.parametrize("distinct", [1, 2, 5])
def test_it_takes_as_many_steps_as_the_preconditioned_matrix_has_distinct_eigenvalues(distinct):
    Q = torch.linalg.qr(torch.randn(SIZE, SIZE, dtype=torch.float64))[0]
    values, b = torch.logspace(0, 3, SIZE, dtype=torch.float64), torch.randn(SIZE).double()
    A, M = Q * values @ Q.T, Q * ((1 + torch.arange(SIZE) % distinct) / values) @ Q.T
    u, steps = solve(A, M, b)
    torch.testing.assert_close(u, torch.linalg.solve(A, b), rtol=0, atol=1e-9)
    assert steps == distinct

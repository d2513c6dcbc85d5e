"""Preconditioned conjugate gradients on a group of linear systems, each with its own step lengths.

Vectors are ``[cell, case, x, y, 3, z]``. Dot products are float64 ``[cell, system]``, and stay on
the device: the callables below write them into ``sums`` in the pass that forms the vector.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array, upload
from .stopping import Monitor
from .vectors import Vectors

#: ``operator(x, out, sums)`` sets ``out = K x`` and ``sums = x . out``.
Operator = Callable[[Tensor, Tensor, Tensor], None]
#: ``preconditioner(r, a, b, sums)`` writes ``z = M r`` into one of the free vectors ``a`` and
#: ``b``, and sets ``sums = r . z``. It returns ``z`` and the other one. M must be symmetric, and
#: have no negative eigenvalue.
Preconditioner = Callable[[Tensor, Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]
#: ``rhs(u, out, sums)`` sets ``out = f - K u``, where None stands for ``u = 0``. ``sums`` is
#: ``[cell, system, 2]``: ``out . out``, and the energy that CG minimizes. The kernels form the
#: residual in one pass and never store f, which is why a right-hand side is given in this form.
RightHandSide = Callable[[Tensor | None, Tensor, Tensor], None]


def conjugate_gradients(
    operator: Operator,
    preconditioner: Preconditioner,
    rhs: RightHandSide,
    vectors: Vectors,
    monitor: Monitor,
    *,
    warm: bool = False,
    head_start: Preconditioner | None = None,
    plain_steps: int = 0,
) -> None:
    """Solve ``K u = f`` in ``vectors.u``. A step waits for the device once.

    Args:
        monitor: decides when each system has converged, and raises if one cannot.
        warm: whether ``vectors.u`` holds a first guess. Otherwise it is zero.
        head_start: a cheaper preconditioner for one extra step at a cold start.
        plain_steps: this many first steps are steepest descent, without conjugation.
    """
    rz, pq, rr = vectors.sums
    _start(rhs, vectors, monitor, warm)
    head_start = None if warm else head_start
    previous_rz, steps = None, 0
    while monitor.active.any():
        active = upload(monitor.active, rr.device)
        precondition = head_start or preconditioner
        vectors.z, vectors.spare = precondition(vectors.r, vectors.z, vectors.spare, rz)
        beta = None if previous_rz is None else _ratio(rz, previous_rz, active)
        p, q = vectors.update_direction(beta)
        operator(p, q, pq)
        vectors.advance(p, q, _ratio(rz, pq, active), rr)
        (monitor.head_start if head_start else monitor.step)(*vectors.sums.cpu().numpy())
        steps += not head_start
        previous_rz, head_start = rz.clone() if steps > plain_steps else None, None
        if monitor.wants_check:
            monitor.check(*_true_residuals(rhs, vectors, vectors.solution())[0])


def _start(rhs: RightHandSide, vectors: Vectors, monitor: Monitor, warm: bool) -> None:
    """Form the first residual. A first guess that is worse than zero is dropped."""
    zero: list[Tensor | None] = [None] if monitor.needs_load or not warm else []
    measured = _true_residuals(rhs, vectors, *zero, *([vectors.solution()] if warm else []))
    load = measured[0, 0] if zero else None
    if warm and (worse := monitor.worse_than_zero(measured[-1, 1])):
        for cell, system in worse:
            vectors.zero_solution(cell, system)
        measured = _true_residuals(rhs, vectors, vectors.solution())
    monitor.start(load, *measured[-1])


def _true_residuals(rhs: RightHandSide, vectors: Vectors, *guesses: Tensor | None) -> Array:
    """``[guess, 2, cell, system]``: r . r and the energy. ``vectors.r`` is left at the last's."""
    sums = vectors.sums.new_empty(len(guesses), *vectors.sums.shape[1:], 2)
    for u, out in zip(guesses, sums, strict=True):
        rhs(u, vectors.r, out)
    return np.moveaxis(sums.cpu().numpy(), 3, 1)


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    """A step length; 0 for a system that has finished or broken down."""
    return torch.div(top, bottom).clamp_(min=0).nan_to_num_(0, 0).mul_(active)

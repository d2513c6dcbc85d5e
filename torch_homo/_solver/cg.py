"""Preconditioned conjugate gradients on a group of linear systems, each with its own step lengths.

Vectors are ``[cell, case, x, y, 3, z]``. Dot products are float64 ``[cell, system]``, and stay on
the device: the callables below write them into ``sums`` in the pass that forms the vector. The
operator and the preconditioner may skip the systems that are not in ``Vectors.active``.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

from torch import Tensor

from .._core.arrays import Array
from .stopping import Monitor, StoppingCriteria
from .vectors import Ratio, Vectors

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
    first: Array | None = None,
    head_start: Preconditioner | None = None,
    plain_steps: int = 0,
) -> None:
    """Solve ``K u = f`` in ``vectors.u``. A step waits for the device once.

    Args:
        monitor: decides when each system has converged, and raises if one cannot.
        warm: whether ``vectors.u`` holds a first guess. Otherwise it is zero.
        first: the result of :func:`first_residuals`, if the caller has fetched it already.
        head_start: a cheaper preconditioner for one extra step at a cold start.
        plain_steps: this many first steps are steepest descent, without conjugation.
    """
    if first is None:
        first = first_residuals(rhs, vectors, monitor.criteria, warm).cpu().numpy()
    _start(rhs, vectors, monitor, warm, first)
    head_start = None if warm else head_start
    previous_rz, steps, active = None, 0, vectors.active
    in_turn = itertools.cycle([(sums, *sums) for sums in vectors.sums])
    while vectors.activate(monitor.active):
        sums, rz, pq, rr = next(in_turn)
        precondition = head_start or preconditioner
        vectors.z, vectors.spare = precondition(vectors.r, vectors.z, vectors.spare, rz)
        if rz.is_cpu:  # on a GPU this would be a second wait
            monitor.preview(rz.numpy())
            if not vectors.activate(monitor.active):
                return
        beta = None if previous_rz is None else Ratio(rz, previous_rz, active)
        p, q = vectors.update_direction(beta)
        operator(p, q, pq)
        vectors.advance(p, q, Ratio(rz, pq, active), rr)
        (monitor.head_start if head_start else monitor.step)(*sums.cpu().numpy())
        steps += not head_start
        previous_rz, head_start = rz if steps > plain_steps else None, None
        if monitor.wants_check:
            monitor.check(*_true_residuals(rhs, vectors))


def first_residuals(
    rhs: RightHandSide, vectors: Vectors, criteria: StoppingCriteria, warm: bool
) -> Tensor:
    """Form the first residual. Returns ``[guess, cell, system, 2]``: r . r and the energy.

    The guesses are zero, unless the criteria can do without f . f, and then the warm start.
    """
    guesses: list[Tensor | None] = [None] if criteria.tol is not None or not warm else []
    guesses += [vectors.solution()] if warm else []
    sums = vectors.sums.new_empty(len(guesses), *vectors.active.shape, 2)
    for u, out in zip(guesses, sums, strict=True):
        rhs(u, vectors.r, out)
    return sums


def _start(
    rhs: RightHandSide, vectors: Vectors, monitor: Monitor, warm: bool, first: Array
) -> None:
    """Start the monitor. A first guess that is worse than zero is dropped."""
    load, (rr, energy) = first[0, ..., 0] if len(first) > warm else None, _split(first[-1])
    if warm and (worse := monitor.worse_than_zero(energy)):
        for cell, system in worse:
            vectors.zero_solution(cell, system)
        rr, energy = _true_residuals(rhs, vectors)
    monitor.start(load, rr, energy)


def _true_residuals(rhs: RightHandSide, vectors: Vectors) -> tuple[Array, Array]:
    """Form ``vectors.r`` from the solution, and return r . r and the energy."""
    sums = vectors.sums.new_empty(*vectors.active.shape, 2)
    rhs(vectors.solution(), vectors.r, sums)
    return _split(sums.cpu().numpy())


def _split(sums: Array) -> tuple[Array, Array]:
    return sums[..., 0], sums[..., 1]

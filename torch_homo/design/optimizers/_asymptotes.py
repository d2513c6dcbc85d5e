"""One step of the method of moving asymptotes (MMA), on flat tensors.

The approximations and their constants are those of K. Svanberg, *MMA and GCMMA: two methods for
nonlinear optimization* (2007). The subproblem is solved through its dual, which has one unknown per
constraint. A variable's *reach* is its distance from each of its two asymptotes.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array, fetched, moved
from ..._core.precision import exact_products
from ..._distributed.ranks import ALONE, Ranks

#: The reach as a fraction of a variable's range: its initial value and its bounds.
_INITIAL_REACH, _MIN_REACH, _MAX_REACH = 0.5, 1e-4, 10.0
#: The factor on the reach after a step that reverses the previous one, and after one that continues
#: in the same direction.
_TIGHTEN, _RELAX = 0.7, 1.2
#: The penalty on violating a constraint. Each function is scaled so that the magnitudes of its
#: sensitivities sum to 1.
_PENALTY = 1000.0
#: How closely the subproblem's constraints are met, with the same scaling.
_TOLERANCES = {torch.float32: 2e-6, torch.float64: 1e-10}

#: A subproblem with at most this many sensitivities is solved on the host, for one wait. A larger
#: one stays on its device, where each of a few dual evaluations is then worth a wait.
_MOST_ON_HOST = 2**17


class Memory(NamedTuple):
    """The state that one step passes to the next. Checkpoints store it under these field names."""

    change: Tensor  # the last step
    before: Tensor  # the step before that
    reach: Tensor  # the distance to the asymptotes
    multipliers: Tensor  # [constraint]: the Lagrange multipliers, on the CPU


@exact_products
def update(
    x: Tensor,
    sensitivities: Tensor,
    excess: Tensor,
    move: float | Tensor,
    memory: Memory | None,
    sizes: Tensor | None = None,
    hard_constraints: int = 0,
    ranks: Ranks = ALONE,
) -> tuple[Tensor, Memory]:
    """The next ``x`` in [0, 1], and the state for the following step.

    Args:
        x: the variables, ``[n]``, in [0, 1].
        sensitivities: ``[1 + m, n]``, the gradients of the objective and of the m constraints.
        excess: ``[m]``, the constraints' values. A constraint is met if its value is at most 0.
        move: the move limit: the most that a variable changes.
        memory: the state from the previous step, or None on the first.
        sizes: ``[n]``, how many equal variables each entry of ``x`` stands for.
        hard_constraints: how many constraints, counted from the last, take precedence over the
            others if not all can be met.
        ranks: takes sums over all variables. ``excess`` must be the same on every rank.
    """
    if memory is None:
        zeros = torch.zeros_like(x)
        memory = Memory(zeros, zeros, zeros + _INITIAL_REACH, torch.zeros(0, device="cpu"))
    update_direction = memory.change.sign() * memory.before.sign()
    factor = torch.ones_like(x).masked_fill_(update_direction > 0, _RELAX)
    factor.masked_fill_(update_direction < 0, _TIGHTEN)
    reach = (memory.reach * factor).clamp_(_MIN_REACH, _MAX_REACH)
    max_step = (0.9 * reach).clamp_(max=move)
    limits = (-max_step.minimum(x), max_step.minimum(1 - x))
    problem = _Subproblem(sensitivities, excess, reach, limits, sizes, ranks)
    problem.penalties[len(excess) - hard_constraints :] *= _PENALTY
    warm = len(memory.multipliers) == len(excess)
    start = memory.multipliers.numpy() if warm else np.zeros(len(excess))
    small = not x.is_cpu and len(start) and ranks.size == 1 and problem.p.numel() <= _MOST_ON_HOST
    multipliers = _ascend(problem.on_host() if small else problem, start)
    change = problem.minimizer(multipliers)[0]
    remembered = Memory(change, memory.change, reach, torch.from_numpy(multipliers))
    return (x + change).clamp_(0, 1), remembered


class _Subproblem:
    """MMA's convex, separable approximation of the objective and the constraints.

    A function's change over a step d is ``sum(p d r / (r - d) - q d r / (r + d))``, where r is the
    reach and p - q is the sensitivity. Every function is scaled so that the magnitudes of its
    sensitivities sum to 1, which makes the step independent of the functions' units.
    """

    def __init__(
        self,
        sensitivities: Tensor,
        excess: Tensor,
        reach: Tensor,
        limits: tuple[Tensor, Tensor],
        sizes: Tensor | None,
        ranks: Ranks,
    ) -> None:
        self.reach, (self.low, self.high), self.ranks = reach, limits, ranks
        self.tolerance = _TOLERANCES[sensitivities.dtype]
        weights = torch.ones_like(reach) if sizes is None else sizes.to(reach.dtype)
        norms = ranks.sum(sensitivities.abs() @ weights)
        norms = torch.where(norms > 0, norms, 1)
        sensitivities = sensitivities * weights / norms[:, None]
        convexity = 1e-3 * sensitivities.abs() + 1e-5 * weights / ranks.sum(weights.sum())
        self.p = sensitivities.clamp(min=0) + convexity
        self.q = convexity - sensitivities.clamp(max=0)
        self.excess, self.penalties = excess / norms[1:], np.full(len(excess), _PENALTY)

    def on_host(self) -> _Subproblem:
        """A copy on the host."""
        tensors = {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}
        other = copy.copy(self)
        vars(other).update(zip(tensors, fetched(list(tensors.values())), strict=True))
        return other

    def minimizer(self, multipliers: Array) -> tuple[Tensor, Tensor, Tensor]:
        """The step that minimizes the Lagrangian, and the Lagrangian's p and q."""
        mix = moved(torch.from_numpy(np.append(1.0, multipliers)).to(self.p.dtype), self.p.device)
        p, q = mix @ self.p, mix @ self.q
        ratio = (q / p).sqrt_()
        return (self.reach * (ratio - 1) / (ratio + 1)).clamp_(self.low, self.high), p, q

    def dual(self, multipliers: Array) -> tuple[Array, Array]:
        """The dual function's gradient, and minus its Hessian."""
        step, p, q = self.minimizer(multipliers)
        up, down = self.reach / (self.reach - step), self.reach / (self.reach + step)
        values = self.p[1:] @ (step * up) - self.q[1:] @ (step * down)
        rates = self.p[1:] * up**2 - self.q[1:] * down**2
        free = (step > self.low) & (step < self.high)
        inverse_curvature = free * self.reach / (2 * (p * up**3 + q * down**3))
        sums = self.ranks.sum(torch.cat([values[None], (rates * inverse_curvature) @ rates.T]))
        sums[0] += self.excess
        both = sums.cpu().double().numpy()
        # A constraint is relaxed once its multiplier exceeds the penalty, so that the subproblem
        # has a solution even if no step is feasible.
        overshoot = np.maximum(multipliers - self.penalties, 0)
        gradient = both[0] - overshoot / self.penalties
        return gradient, both[1:] + np.diag((overshoot > 0) / self.penalties)


def _ascend(problem: _Subproblem, multipliers: Array) -> Array:
    """Maximize the concave dual over non-negative multipliers, by a projected Newton method."""
    if not len(multipliers):
        return multipliers
    gradient, curvature = problem.dual(multipliers)
    for _ in range(50 + 10 * len(multipliers)):
        free = (multipliers > 0) | (gradient > 0)
        if (residual := np.abs(gradient[free]).max(initial=0)) < problem.tolerance:
            break
        # The damping bounds the step where the dual is flat. It vanishes with the gradient.
        damped = curvature + 0.1 * residual / (1 + multipliers.max()) * np.eye(len(free))
        while True:
            direction = np.zeros_like(multipliers)
            direction[free] = np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
            if not (blocked := (multipliers == 0) & (direction < 0)).any():
                break
            free &= ~blocked
        before = multipliers
        multipliers, gradient, curvature = _line_search(problem, before, direction, gradient)
        # Stop when rounding prevents further progress.
        if np.allclose(multipliers, before, problem.tolerance, 0):
            break
    return multipliers


def _line_search(
    problem: _Subproblem, start: Array, direction: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Bisect along ``direction`` until the dual's directional derivative is small.

    That derivative only decreases along the line. Returns the new multipliers, and the result of
    :meth:`_Subproblem.dual` there.
    """
    falling = direction < 0
    limits = np.full_like(start, np.inf)
    limits[falling] = -start[falling] / direction[falling]
    first = float(gradient @ direction)
    short, long = 0.0, min(1.0, limits.min())
    length = long
    for _ in range(40):
        point = np.where(limits <= length, 0, start + length * direction)
        gradient, curvature = problem.dual(point)
        slope = float(gradient @ direction)
        if slope < -0.01 * first:
            long = length
        elif slope > 0.9 * first and length < long:
            short = length
        else:
            break
        length = (short + long) / 2
    return point, gradient, curvature

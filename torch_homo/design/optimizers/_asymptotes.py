"""One step of the method of moving asymptotes, on flat tensors.

The approximations and their constants are those of K. Svanberg, *MMA and GCMMA: two methods for
nonlinear optimization* (2007). The subproblem is solved through its dual, which has one unknown a
constraint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array
from ..._distributed.ranks import ALONE, Ranks

#: The asymptotes' distance, as a share of a variable's range: at first, least and most.
_FIRST, _NEAREST, _FURTHEST = 0.5, 1e-4, 10.0
#: Its factors after a step that reverses the last one, and after one that continues it.
_TIGHTEN, _RELAX = 0.7, 1.2
#: The price of breaking a constraint, where each function's slopes have magnitudes that sum to 1.
_PRICE = 1000.0
#: How closely the subproblem's constraints are met, in the same unit.
_TOLERANCES = {torch.float32: 2e-6, torch.float64: 1e-10}


class Memory(NamedTuple):
    """What a step leaves for the next."""

    change: Tensor  # the last step
    before: Tensor  # the one before it
    reach: Tensor  # the asymptotes' distance
    multipliers: Tensor  # [constraint], on the host


def update(
    x: Tensor,
    slopes: Tensor,
    excess: Tensor,
    move: float | Tensor,
    memory: Memory | None,
    sizes: Tensor | None = None,
    firm: int = 0,
    ranks: Ranks = ALONE,
) -> tuple[Tensor, Memory]:
    """The next ``x`` in [0, 1], and the memory for the step after.

    Args:
        x: ``[n]``, in [0, 1].
        slopes: ``[1 + m, n]``, the gradients of the objective and of the constraints.
        excess: ``[m]``, the constraints' values, which are to be at most 0.
        move: the most that a variable changes.
        memory: from the last step, or None.
        sizes: how many equal variables each entry of ``x`` stands for.
        firm: this many of the last constraints hold even where the others must then give way.
        ranks: those that share the variables; ``excess`` is the same on all.
    """
    if memory is None:
        still, none = torch.zeros_like(x), torch.zeros(0, device="cpu")
        memory = Memory(still, still, torch.full_like(x, _FIRST), none)
    turn = memory.change.sign() * memory.before.sign()
    factor = torch.where(turn < 0, _TIGHTEN, torch.where(turn > 0, _RELAX, 1.0))
    reach = (memory.reach * factor).clamp_(_NEAREST, _FURTHEST)
    room = (0.9 * reach).clamp_(max=move)
    limits = (-room.minimum(x), room.minimum(1 - x))
    problem = _Subproblem(slopes, excess, reach, limits, sizes, ranks)
    problem.prices[len(excess) - firm :] *= _PRICE
    known = memory.multipliers.numpy() if len(memory.multipliers) == len(excess) else None
    multipliers = _ascend(problem, np.zeros(len(excess)) if known is None else known)
    change = problem.minimizer(multipliers)[0]
    remembered = Memory(change, memory.change, reach, torch.from_numpy(multipliers))
    return (x + change).clamp_(0, 1), remembered


class _Subproblem:
    """Each function's change over a step d is ``sum(p d r / (r - d) - q d r / (r + d))``.

    r is the reach, and p - q the slope. Every function is scaled so that its slopes' magnitudes sum
    to 1, which frees the step from the functions' units.
    """

    def __init__(
        self,
        slopes: Tensor,
        excess: Tensor,
        reach: Tensor,
        limits: tuple[Tensor, Tensor],
        sizes: Tensor | None,
        ranks: Ranks,
    ) -> None:
        self.reach, (self.low, self.high), self.ranks = reach, limits, ranks
        self.tolerance = _TOLERANCES[slopes.dtype]
        weights = torch.ones_like(reach) if sizes is None else sizes.to(reach.dtype)
        norms = ranks.sum(slopes.abs() @ weights)
        norms = torch.where(norms > 0, norms, 1)
        slopes = slopes * weights / norms[:, None]
        convexity = 1e-3 * slopes.abs() + 1e-5 * weights / ranks.sum(weights.sum())
        self.p, self.q = slopes.clamp(min=0) + convexity, convexity - slopes.clamp(max=0)
        self.excess, self.prices = excess / norms[1:], np.full(len(excess), _PRICE)

    def minimizer(self, multipliers: Array) -> tuple[Tensor, Tensor, Tensor]:
        """The step that minimizes the Lagrangian, and the Lagrangian's p and q."""
        mix = torch.from_numpy(np.append(1.0, multipliers)).to(self.p.dtype).to(self.p.device)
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
        compliance = free * self.reach / (2 * (p * up**3 + q * down**3))
        sums = self.ranks.sum(torch.cat([values[None], (rates * compliance) @ rates.T]))
        sums[0] += self.excess
        both = sums.cpu().double().numpy()
        # Beyond the price a constraint gives way, so that there is a step when none is feasible.
        broken = np.maximum(multipliers - self.prices, 0)
        return both[0] - broken / self.prices, both[1:] + np.diag((broken > 0) / self.prices)


def _ascend(problem: _Subproblem, multipliers: Array) -> Array:
    """Maximize the concave dual over multipliers of at least 0, by Newton's method."""
    if not len(multipliers):
        return multipliers
    gradient, curvature = problem.dual(multipliers)
    for _ in range(50 + 10 * len(multipliers)):
        free = (multipliers > 0) | (gradient > 0)
        if (miss := np.abs(gradient[free]).max(initial=0)) < problem.tolerance:
            break
        # The damping bounds a step where the dual is flat, and fades as the gradient does.
        damped = curvature + 0.1 * miss / (1 + multipliers.max()) * np.eye(len(free))
        while True:
            direction = np.zeros_like(multipliers)
            direction[free] = np.linalg.solve(damped[np.ix_(free, free)], gradient[free])
            if not (blocked := (multipliers == 0) & (direction < 0)).any():
                break
            free &= ~blocked
        before = multipliers
        multipliers, gradient, curvature = _line_search(problem, before, direction, gradient)
        if np.allclose(multipliers, before, problem.tolerance, 0):  # rounding allows no better
            break
    return multipliers


def _line_search(
    problem: _Subproblem, start: Array, direction: Array, gradient: Array
) -> tuple[Array, Array, Array]:
    """Go along ``direction`` until the dual's slope, which only falls, has become small."""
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

"""When to stop CG, when to distrust its recurrences, and when to give up.

A diagonal entry of C is the energy that CG minimizes, so its error is the energy still to be
released. Each step releases (r . z)^2 / (p . K p), and the rest is extrapolated from those amounts.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.arrays import Array
from .report import ConvergenceError, Stalled

Mask = NDArray[np.bool_]

#: The most steps between two checks of the recurrences against the true residual and energy.
_CHECK_EVERY = 50
#: Checks in a row that may show rounding errors and no progress.
_STRIKES = 3


@dataclass(frozen=True)
class Goal:
    """What to solve for: a relative residual ``tol`` or, if that is None, an ``accuracy`` of C."""

    tol: float | None
    accuracy: float
    max_iterations: int


@dataclass(frozen=True)
class Scales:
    """Magnitudes of each system, ``[cell, case]``, known before it is solved."""

    voigt: Array  # the energy of u = 0
    floor: Array  # an energy below this is resolved to `accuracy` times this, not times itself
    force: Array  # the squared norm that f would have if its terms did not cancel
    softest: Array  # the least scale that is not void, relative to the greatest; [cell, 1]
    margin: float = 1.0  # how many times an estimate of the error may fall short

    def __getitem__(self, index: tuple[slice, slice]) -> Scales:
        return Scales(
            self.voigt[index],
            self.floor[index],
            self.force[index],
            self.softest[index[0]],
            self.margin,
        )


def remaining_energy(released: list[Array]) -> Array:
    """Extrapolate the energy still to come from the ``released`` amounts, step by step.

    The last two windows of steps give a rate. The windows grow with the step count, so that a slow
    solve is not taken for finished on one of its plateaus. The factors are margins, which
    ``python -m benchmarks accuracy`` checks against tight solves.
    """
    window = (len(released) + 3) // 4
    last = np.sum(released[-window:], axis=0)
    if len(released) == 1:
        return np.asarray(4 * last)
    before = np.sum(released[-2 * window : -window], axis=0)
    rate = np.minimum(last / np.maximum(before, np.finfo(float).tiny), 0.9)
    return np.asarray(last * np.maximum(8 * rate / (1 - rate), min(0.15 * (len(released) - 1), 4)))


class Monitor:
    """Follows a group of systems on the host. Arrays are ``[cell, case]``."""

    def __init__(self, goal: Goal, scales: Scales, eps: float, size: int) -> None:
        """``eps`` is that of the fields, and ``size`` the most elements along an axis."""
        self.goal, self.scales, self.eps = goal, scales, eps
        self.needs_load = goal.tol is not None
        self.wants_check = False
        self.steps = np.zeros(scales.voigt.shape, np.int64)
        self.error = np.full(scales.voigt.shape, np.nan)
        self._noise = (4 * eps) ** 2 * scales.force  # the rounding error of f, squared
        # Displacements grow with the size, and their rounding leaves a true residual of up to this.
        self._unsure = (10 * size * eps) ** 2 * scales.force
        self._released: list[Array] = []
        self._strikes = np.zeros_like(self.steps)
        self._peak_rr, self._checked_energy, self._checked_at = scales.force, scales.voigt, 0

    def worse_than_zero(self, energy: Array) -> list[list[int]]:
        """The systems whose warm start should be dropped."""
        return list(np.argwhere(~(energy <= 1.001 * self.scales.voigt)).tolist())

    def start(self, load: Array | None, rr: Array, energy: Array) -> None:
        """Take ``f . f`` if it is known, and the starting ``r . r`` and energy."""
        self.load = np.full_like(rr, np.nan) if load is None else load
        self.rr: Array = rr
        self._best_rr = rr
        self.energy = energy
        self._trust()
        self.active: Mask = ~self._finished()

    def head_start(self, rz: Array, pq: Array, rr: Array) -> None:
        """Take the dot products of a coarse correction, which says nothing about the rate."""
        self._release(rz, pq, rr, self.active & (rz > 0) & (pq > 0))

    def step(self, rz: Array, pq: Array, rr: Array) -> None:
        """Take the dot products of one CG step."""
        self.steps += self.active
        if (self.active & ~((rz > 0) & (pq > 0) & np.isfinite(rz + pq + rr))).any():
            raise Stalled(self._failure("broke down"))
        self._released.append(self._release(rz, pq, rr, self.active))
        remaining = self.scales.margin * remaining_energy(self._released)
        self.error = np.where(self.active, remaining, self.error)
        self.wants_check |= len(self._released) - self._checked_at >= _CHECK_EVERY
        if self.goal.tol is not None:  # the recurrence alone can fall below any tolerance
            self.wants_check |= bool((self.active & (rr < self._unsure) & self._finished()).any())
        if not self.wants_check:
            self._update()

    def _release(self, rz: Array, pq: Array, rr: Array, moved: Mask) -> Array:
        released = np.divide(rz * rz, pq, out=np.zeros_like(rz), where=moved)
        self.rr, self.energy = rr.copy(), self.energy - released
        self._peak_rr = np.maximum(self._peak_rr, rr)
        # The recurrences carry an error of eps times the largest value since they were last set.
        drifted = (self.rr < 10 * self.eps * self._peak_rr) | (
            self.energy < 10 * self.eps**0.5 * self._checked_energy
        )
        self.wants_check = bool((self.active & drifted).any())
        return np.asarray(released)

    def check(self, rr: Array, energy: Array) -> None:
        """Take the true ``r . r`` and energy in place of the recurrences' values."""
        rose = ~(energy <= self._checked_energy * (1 + self.eps**0.5))
        rounding = rose | (rr > 4 * self.rr) | (rr < 1e4 * self._noise)
        progress = (rr < 0.5 * self._best_rr) | (
            energy < self._checked_energy * (1 - self.eps**0.5)
        )
        self._strikes = np.where(rounding & ~progress, self._strikes + 1, 0)
        self.rr, self.energy, self._best_rr = rr, energy, np.minimum(self._best_rr, rr)
        self._trust()
        self._update()
        if (self.active & (self._strikes >= _STRIKES)).any():
            raise Stalled(self._failure("stalled on rounding errors"))

    def residuals(self) -> Array:
        """``|r| / |f|``, and 0 where there is no load."""
        loaded = ~(self.load <= self._noise)
        return np.sqrt(np.divide(self.rr, self.load, out=np.zeros_like(self.rr), where=loaded))

    def errors(self) -> Array:
        """The estimated relative error of each energy."""
        return np.asarray(
            np.minimum(self.error, self.energy.clip(0)) / self._resolved().clip(1e-300)
        )

    def _resolved(self) -> Array:
        return np.maximum(self.energy, self.scales.floor)

    def _trust(self) -> None:
        self._peak_rr, self._checked_energy = self.rr, self.energy
        self._checked_at = len(self._released)

    def _update(self) -> None:
        self.active = self.active & ~self._finished()
        if self.active.any() and len(self._released) >= self.goal.max_iterations:
            raise ConvergenceError(self._failure("ran out of steps"))

    def _finished(self) -> Mask:
        goal, tol = self.goal, self.goal.tol
        # The load of a nearly uniform cell is a small difference, known only to its rounding error.
        slight = (self.load <= 1e-6 * self.scales.force) | (
            self.energy > 0.999999 * self.scales.voigt
        )
        reachable = tol is None or tol >= self.eps
        unloaded = (self.rr == 0) | (self.rr <= self._noise) & (
            (self.load <= self._noise) | slight & reachable
        )
        if tol is not None:
            return np.asarray(unloaded | (self.rr <= tol**2 * self.load))
        resolved = self._resolved()
        settled = (self.error <= goal.accuracy * resolved) & (
            self._hidden_energy() <= max(goal.accuracy, 1e-9) * resolved
        )
        return np.asarray(unloaded | settled | (self.energy <= goal.accuracy * resolved))

    def _hidden_energy(self) -> Array:
        """What modes that CG has not found yet might hold.

        The softer a mode, the less of its energy a step releases. There are such modes where a cell
        is far softer than its material (it bends), and where stiff pieces float in a soft phase: a
        mode of softness c then holds up to c of the energy of u = 0, and releases c of that.
        """
        voigt, last = self.scales.voigt, self._released[-1] if self._released else np.nan
        bending = self.error * voigt / self._resolved().clip(1e-300)
        floating = np.minimum(np.sqrt(last * voigt), last / self.scales.softest)
        return np.asarray(0.01 * np.maximum(bending, floating))

    def _failure(self, cause: str) -> str:
        goal, steps = self.goal, len(self._released)
        if goal.tol is None:
            doubt = np.maximum(self.error, self._hidden_energy()) / self._resolved().clip(1e-300)
            worst = np.fmin(doubt[self.active], 1).max()
            state = f"C may be off by {worst:.1e} and {goal.accuracy:.1e} is wanted"
        else:
            worst = self.residuals()[self.active].max()
            state = f"the relative residual is {worst:.1e} and tol is {goal.tol:.1e}"
        looser = "a larger Solver(accuracy=...)" if goal.tol is None else "a larger tol"
        if steps >= goal.max_iterations:
            remedy = f"raise Solver(max_iterations=...), or ask for {looser}"
        else:
            remedy = f"ask for {looser}" + (", or pass a float64 field" if self.eps > 1e-10 else "")
        return f"the solve {cause} after {steps} CG steps: {state}; {remedy}"

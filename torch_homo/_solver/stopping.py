"""When to stop CG, when to distrust its recurrences, and when to give up.

A diagonal entry of C is the energy that CG minimizes, so its error is the energy still to be
released. Each step releases (r . z)^2 / (p . K p), and the rest is extrapolated from those amounts.

Under plain nodal forces the energy starts at 0 and falls to minus their work. The accuracy is then
relative to that work.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._core.arrays import Array
from .magnitudes import Magnitudes
from .report import ConvergenceError, Stalled

Mask = NDArray[np.bool_]
#: Is called after each step. It may take systems out of ``active``, or raise to end the solve.
Watcher = Callable[["Monitor"], None]
#: Gets an error and the cells that have caused it, and says whether the others may go on.
Excuser = Callable[[ConvergenceError, Mask], bool]

#: The most steps between two checks of the recurrences against the true residual and energy.
_CHECK_EVERY = 50
#: A solve has stalled after this many checks in a row that show rounding errors and no progress.
_STALLED_CHECKS = 3
#: A solve is given up once it would need this many times the steps that it is allowed.
_HOPELESS = 10
#: A solve is fast while a step leaves less than this share of r . z.
_FAST = 0.05
#: With a direct solve, bending hides at most this many times the estimated error.
_MOST_HIDDEN = 3.0


@dataclass(frozen=True)
class StoppingCriteria:
    """Stop at a relative residual ``tol`` or, if that is None, at a relative ``accuracy`` of C.

    If cells ``may_fail``, one that gets no further is given up, and the others go on.
    """

    tol: float | None
    accuracy: float
    max_iterations: int
    may_fail: bool = False


def remaining_energy(
    released: list[Array], first_rate: Array | float = 1.0, slowdown: float = 1.0
) -> Array:
    """Extrapolate the energy still to come from the ``released`` amounts, step by step.

    The last two windows of steps give a rate. The windows grow with the step count, so that a slow
    solve is not taken for finished on one of its plateaus. The factors are margins, which
    ``python -m benchmarks accuracy`` checks against tight solves. One step alone gives no rate, so
    it takes ``first_rate``. A medium's ``slowdown`` stretches the whole course, plateaus included.
    """
    window = max((len(released) + 3) // 4, min(len(released) // 2, int(0.7 * slowdown)))
    last = np.sum(released[-window:], axis=0)
    if len(released) == 1:
        return np.asarray(np.minimum(20 * first_rate, 4) * last)
    before = np.sum(released[-2 * window : -window], axis=0)
    least = min(0.15 * max(len(released) / slowdown - 1, 1), 4)
    return np.asarray(last * np.maximum(8 * _tail(before, last), least))


def _rate(before: Array, last: Array) -> Array:
    """The ratio of two terms of a falling series, and 0.9 at most."""
    return np.divide(last, before, out=np.full_like(last, 0.9), where=last < 0.9 * before)


def _tail(before: Array, last: Array) -> Array:
    """The rest of a geometric series with these two terms, as a multiple of ``last``."""
    rate = _rate(before, last)
    return np.asarray(rate / (1 - rate))


class Monitor:
    """Follows the convergence of a group of systems, on the host. Arrays are ``[cell, system]``.

    Attributes:
        active: the systems that have not converged yet.
        wants_check: whether CG should now call :meth:`check`.
    """

    def __init__(
        self,
        criteria: StoppingCriteria,
        magnitudes: Magnitudes,
        eps: float,
        size: int,
        watch: Watcher | None = None,
        spent: int = 0,
        excuse: Excuser | None = None,
    ) -> None:
        """``eps`` is the fields' machine epsilon, and ``size`` the most elements along an axis.

        ``spent`` steps of the allowed ones have gone into the first guess.
        """
        self.criteria, self.magnitudes, self.eps = criteria, magnitudes, eps
        self._watch, self._spent, self._direct = watch, spent, magnitudes.shift < 1
        self._excuse, self._given_up = excuse, np.zeros((len(magnitudes.energy), 1), bool)
        self.wants_check = False
        self.steps = np.zeros(magnitudes.energy.shape, np.int64)
        self.error = np.full(magnitudes.energy.shape, np.nan)
        self._noise = (4 * eps) ** 2 * magnitudes.force  # the rounding error of f, squared
        # Displacements grow with the size, and their rounding leaves a true residual of up to this.
        self._residual_noise = (10 * size * eps) ** 2 * magnitudes.force
        self._sign = np.where(magnitudes.energy > 0, 1.0, -1.0)  # the sign of the energy
        self._released: list[Array] = []
        self._head_start: Array | None = None  # what that released
        self._rz = np.zeros(self.steps.shape)  # of the last step
        self._squares: list[Array] = []  # r . r after each step
        self._stalled_checks = np.zeros_like(self.steps)
        self._peak_rr, self._checked_energy = magnitudes.force, magnitudes.energy
        self._checked_at, self._peak_rz = 0, np.zeros(self.steps.shape)

    @property
    def taken(self) -> int:
        """The steps of the slowest system."""
        return len(self._released)

    @property
    def effective_steps(self) -> float:
        """As many steps on the comparison medium, by which the preconditioner is to be judged."""
        return self.taken / self.magnitudes.slowdown

    def worse_than_zero(self, energy: Array) -> list[list[int]]:
        """The systems whose warm start should be dropped."""
        return list(np.argwhere(~(energy <= 1.001 * self.magnitudes.energy)).tolist())

    def start(self, load: Array | None, rr: Array, energy: Array) -> None:
        """Take ``f . f`` if it is known, and the starting ``r . r`` and energy."""
        self.load = np.full_like(rr, np.nan) if load is None else load
        self.rr: Array = rr
        self._best_rr = rr
        self.energy = energy
        self._accept_as_true()
        self.active: Mask = ~self._finished()

    def head_start(self, rz: Array, pq: Array, rr: Array) -> None:
        """Take the dot products of the head start, which gives a rate to the first step alone."""
        self._head_start = self._release(rz, pq, rr, self.active & (rz > 0) & (pq > 0))

    def preview(self, rz: Array) -> None:
        """Take r . z before the rest of a step, and stop the systems that turn out not to need it.

        In a fast solve, r . z times the last step length foretells what the step would release.
        """
        if self.criteria.tol is not None or self._direct or not self.taken:
            return
        fast = self.active & (rz > 0) & (rz < _FAST * self._rz)
        if not fast.any():
            return
        length = np.divide(self._released[-1], self._rz, out=np.ones_like(rz), where=fast)
        error, foretold = self.error, np.where(fast, 2 * length.clip(1) * rz, 0)
        self._released.append(foretold)
        self.error = self._margin() * (foretold + remaining_energy(self._released))
        finished = fast & self._finished()
        self._released.pop()
        self.error, self.active = np.where(finished, self.error, error), self.active & ~finished

    def step(self, rz: Array, pq: Array, rr: Array) -> None:
        """Take the dot products of one CG step."""
        self.steps += self.active
        self._fail(~((rz > 0) & (pq > 0) & np.isfinite(rz + pq + rr)), Stalled, "broke down")
        before, first_rate = self.rr, np.ones_like(rr)
        self._released.append(self._release(rz, pq, rr, self.active))
        self._squares.append(self.rr)
        if self.taken == 1 and self._head_start is not None:
            # Either fall alone can be steep while much is left, so the slower one counts.
            falls = (self._released[0], self._head_start), (self.rr, before)
            first_rate = np.max([_rate(earlier, now) for now, earlier in falls], 0)
        remaining = remaining_energy(self._released, first_rate, self.magnitudes.slowdown)
        if self._direct:
            # Its first steps gain so much that the windows would hide a plateau right after them.
            # And a CG that begins again after n steps may release only about 1 / n^2 at first.
            last = self._released[-1]
            tail = 2 * _tail(self._released[-2], last) if self.taken > 1 else 0
            remaining = np.maximum(remaining, last * np.maximum(tail, self._spent**2 / 8))
        self.error = np.where(self.active, self._margin() * remaining, self.error)
        self.wants_check |= len(self._released) - self._checked_at >= _CHECK_EVERY
        if self.criteria.tol is not None:  # the recurrence alone can fall below any tolerance
            doubtful = self.active & (rr < self._residual_noise) & self._finished()
            self.wants_check |= bool(doubtful.any())
        if not self.wants_check:
            self._update()

    def _margin(self) -> float:
        """Where the preconditioner is far from K, CG's first n steps release only n^2 shares."""
        return self.magnitudes.margin * max(1, self.magnitudes.slowdown / self.taken) ** 2

    def _release(self, rz: Array, pq: Array, rr: Array, moved: Mask) -> Array:
        self._rz = rz = np.where(self.active, rz, 0)  # the sums of the other systems mean nothing
        released = np.divide(rz * rz, pq, out=np.zeros_like(rz), where=moved)
        self.rr, self.energy = np.where(self.active, rr, self.rr), self.energy - released
        self._peak_rr = np.maximum(self._peak_rr, self.rr)
        # The recurrences carry an error of eps times the largest value since they were last set.
        drifted = (self.rr < 10 * self.eps * self._peak_rr) | (
            self._sign * self.energy < 10 * self.eps**0.5 * self._sign * self._checked_energy
        )
        if self._direct:  # it magnifies the net force that rounding has left on a loose piece
            self._peak_rz = np.maximum(self._peak_rz, rz)
            drifted |= rz < 1e4 * self.eps**2 / self.magnitudes.shift * self._peak_rz
        self.wants_check = bool((self.active & drifted).any())
        return np.asarray(released)

    def check(self, rr: Array, energy: Array) -> None:
        """Take the true ``r . r`` and energy in place of the recurrences' values."""
        rr, energy = (np.where(self._given_up, 0, each) for each in (rr, energy))
        margin = self._sign * self.eps**0.5
        rose = ~(energy <= self._checked_energy * (1 + margin))
        rounding = rose | (rr > 4 * self.rr) | (rr < 1e4 * self._noise)
        progress = (rr < 0.5 * self._best_rr) | (energy < self._checked_energy * (1 - margin))
        self._stalled_checks = np.where(rounding & ~progress, self._stalled_checks + 1, 0)
        self.rr, self.energy, self._best_rr = rr, energy, np.minimum(self._best_rr, rr)
        self._accept_as_true()
        self._update()
        self._fail(self._stalled_checks >= _STALLED_CHECKS, Stalled, "stalled on rounding errors")

    def residuals(self) -> Array:
        """``|r| / |f|``, and 0 where there is no load."""
        loaded = ~(self.load <= self._noise)
        return np.sqrt(np.divide(self.rr, self.load, out=np.zeros_like(self.rr), where=loaded))

    def errors(self) -> Array:
        """The estimated relative error of each energy."""
        error = np.minimum(self.error, (self._sign * self.energy).clip(0))
        return np.asarray(error / self._resolved().clip(1e-300))

    def distance(self) -> Array:
        """By what factor each system's error, or its squared residual, is still too large."""
        criteria = self.criteria
        if criteria.tol is not None:
            return np.asarray(self.rr / (criteria.tol**2 * self.load).clip(1e-300))
        # An energy that may still fall by all it has will need its accuracy at the floor.
        least = np.where(self._sign > 0, self.magnitudes.floor, self._resolved())
        final = np.maximum(self._resolved() - self.error, least).clip(1e-300)
        distance = self._doubt() / criteria.accuracy * self._resolved() / final
        return np.asarray(np.maximum(distance, self._imbalance()))

    def steps_to_go(self) -> Array:
        """Each system's :attr:`effective_steps` to come, from its rate in the later half so far."""
        by_residual = self.criteria.tol is not None or (self._imbalance() > 1).any()
        history, window = self._squares if by_residual else self._released, max(1, self.taken // 4)
        span = max(1, (self.taken - window) // 2)
        now, then = (np.mean(history[: self.taken - back][-window:], 0) for back in (0, span))
        gain = (np.log(then.clip(1e-300)) - np.log(now.clip(1e-300))) / span
        gain *= self.magnitudes.slowdown
        # No preconditioner helps a residual that has been down to its rounding error.
        least = np.minimum(self.rr, self._best_rr)
        going = self.active & ((self.criteria.tol is None) | (least > self._residual_noise))
        return np.where(going, np.log(self.distance().clip(1)) / gain.clip(1e-9), 0)

    def _resolved(self) -> Array:
        """The energy that the accuracy is relative to."""
        return self.magnitudes.resolved(np.where(self._sign > 0, self.energy, abs(self.energy)))

    def _accept_as_true(self) -> None:
        self._peak_rr, self._checked_energy = self.rr, self.energy
        self._checked_at, self._peak_rz = self.taken, np.zeros(self.steps.shape)

    def _update(self) -> None:
        self.active = self.active & ~self._finished()
        allowed = self.criteria.max_iterations
        if self._spent + self.taken >= allowed:
            self._fail(self.active, ConvergenceError, "ran out of steps")
        if self._watch and self.taken:
            self._watch(self)
        # Without a direct solve, CG may rest on a plateau for long before it finds the soft modes.
        patience = max(100, allowed // (50 if self._direct else 5))
        if self.taken and self.taken % round(patience * self.magnitudes.slowdown**0.5) == 0:
            hopeless = self.steps_to_go() > _HOPELESS * allowed
            self._fail(hopeless, ConvergenceError, "had stopped converging")

    def _fail(self, systems: Mask, kind: type[ConvergenceError], cause: str) -> None:
        """Raise if any of these systems is active, unless their cells may be given up."""
        if (cells := np.asarray((self.active & systems).any(1))).any():
            error = kind(self._failure(cause, more_steps=kind is not Stalled))
            if not (self._excuse and self._excuse(error, cells)):
                raise error
            self._given_up[cells] = True
            self.active = self.active & ~self._given_up

    def _finished(self) -> Mask:
        criteria, tol = self.criteria, self.criteria.tol
        # The load of a nearly uniform cell is a small difference, known only to its rounding error.
        small_load = (self.load <= 1e-6 * self.magnitudes.force) | (
            self.energy > 0.999999 * self.magnitudes.energy
        )
        reachable = tol is None or tol >= self.eps
        unloaded = (self.rr == 0) | (self.rr <= self._noise) & (
            (self.load <= self._noise) | small_load & reachable
        )
        if tol is not None:
            return np.asarray(unloaded | (self.rr <= tol**2 * self.load))
        resolved = self._resolved()
        settled = (self.error <= criteria.accuracy * resolved) & (
            self._hidden_energy() <= max(criteria.accuracy, 1e-9) * resolved
        )
        settled &= self._imbalance() <= 1
        vanished = (self._sign > 0) & (self.energy <= criteria.accuracy * resolved)
        return np.asarray(unloaded | settled | vanished)

    def _imbalance(self) -> Array:
        """``r . r`` of plain forces, relative to what it may be.

        Forces out of equilibrium do unbounded work, beside which any error would look small.
        """
        allowed = (self.criteria.accuracy**0.5 * self.magnitudes.force).clip(1e-300)
        return np.asarray(np.where(self._sign > 0, 0, self.rr) / allowed)

    def _doubt(self) -> Array:
        """How far each energy may be off, relative to itself."""
        return np.asarray(
            np.maximum(self.error, self._hidden_energy()) / self._resolved().clip(1e-300)
        )

    def _hidden_energy(self) -> Array:
        """An estimate of the energy in the modes that CG has not found yet.

        The softer a mode, the less of its energy a step releases. There are such modes where a cell
        is far softer than its material (it bends), and where stiff pieces float in a soft phase: a
        mode of relative stiffness c then holds up to c times the energy of u = 0, and a step
        releases c times that. A direct solve finds such modes down to its shift, except those of
        voxels that hinge on an edge. These hold less than c times the present energy.
        """
        initial = np.where(self._sign > 0, self.magnitudes.energy, self._resolved())
        last = self._released[-1] if self._released else np.nan
        bending = self.error * initial / self._resolved().clip(1e-300)
        softest = self.magnitudes.softest
        floating = np.minimum(np.sqrt(last * initial), last / softest)
        if self._direct:
            bending = np.minimum(bending, 100 * _MOST_HIDDEN * self.error)
            found = last / np.minimum(softest / self.magnitudes.shift, 1)
            floating = np.minimum(floating, np.maximum(found, 50 * softest * self._resolved()))
        return np.asarray(0.01 * np.maximum(bending, floating))

    def state(self) -> str:
        """How far the solve has come, in words."""
        return f"step {self._spent + self.taken}: {self._shortfall()}"

    def _shortfall(self) -> str:
        criteria = self.criteria
        if criteria.tol is None:
            worst = np.fmin(self._doubt()[self.active], 1).max(initial=0)
            return f"C may be off by {worst:.1e} and {criteria.accuracy:.1e} is wanted"
        worst = self.residuals()[self.active].max(initial=0)
        return f"the relative residual is {worst:.1e} and tol is {criteria.tol:.1e}"

    def _failure(self, cause: str, more_steps: bool) -> str:
        criteria, steps = self.criteria, self._spent + self.taken
        if (self.active & (self._imbalance() > 1)).any():
            return (
                f"the solve {cause} after {steps} CG steps, with forces that are not in "
                "equilibrium: the loss depends on the displacement of a piece that can move "
                "freely; use strains or stresses, or give the void a small stiffness"
            )
        looser = "a larger Solver(accuracy=...)" if criteria.tol is None else "a larger tol"
        if more_steps:
            remedy = f"raise Solver(max_iterations=...), or ask for {looser}"
        else:
            remedy = f"ask for {looser}" + (", or pass a float64 field" if self.eps > 1e-10 else "")
        return f"the solve {cause} after {steps} CG steps: {self._shortfall()}; {remedy}"

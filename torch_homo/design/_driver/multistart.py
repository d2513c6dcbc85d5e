"""The search over several starts, one step at a time."""

from __future__ import annotations

import math
import time

from ..parametrizations.starts import resample_orbits
from ..runs import Snapshot, Step
from . import binary_step, density_step, smooth_check
from .domain import DesignDomain
from .problem import Problem
from .stages import Stage, plan
from .state import Outcome, Run, State


class Multistart:
    """Takes each run through a stage in turn, and the best of them on to the next stage."""

    def __init__(self, problem: Problem) -> None:
        self.problem, limit = problem, problem.max_iterations
        kind = problem.formulation.strength is not None, problem.formulation.lattice
        self.stages, complete = plan(problem.recipe, problem.shape, problem.start, limit, *kind)
        self.state = State(converged=complete)
        # The final grid is set up first, so that a lack of memory shows before any step.
        self._domains = {problem.shape: DesignDomain(problem, problem.shape)}

    @property
    def finished(self) -> bool:
        return self.state.stage == len(self.stages)

    @property
    def stage(self) -> Stage:
        """The current stage, or the last one if the search has finished."""
        return self.stages[min(self.state.stage, len(self.stages) - 1)]

    @property
    def domain(self) -> DesignDomain:
        """The design domain on the grid of that stage."""
        if (shape := self.stage.shape) not in self._domains:
            self._domains[shape] = DesignDomain(self.problem, shape)
        return self._domains[shape]

    def most_steps(self) -> int:
        """The steps taken so far, plus those that are left if no run stops early."""
        state = self.state
        total = state.count + len(state.waiting) * self.stage.steps - state.step
        runs = min(len(state.waiting) + len(state.done), self.stage.keep)
        for stage in self.stages[state.stage + 1 :]:
            runs += len(stage.starts)
            total += runs * stage.steps
            runs = min(runs, stage.keep)
        return total

    def add_starts(self) -> None:
        """Add a run for each start of the current stage."""
        for start in self.stage.starts:
            self.state.waiting.append(Run(start.name, self.domain.initial_variables(start)))

    def advance(self) -> Snapshot | None:
        """Take one step. The result is None if the current run had no step left to take."""
        state, stage, domain, began = self.state, self.stage, self.domain, time.perf_counter()
        take_step = binary_step.step if stage.binary else density_step.step
        outcome = take_step(domain, stage, state.waiting[0], state.step)
        snapshot = outcome and self._record(outcome, time.perf_counter() - began)
        if outcome is None or outcome.converged or state.step == stage.steps:
            state.done.append(state.waiting.pop(0))
            state.step = 0
            if state.waiting or len(state.done) > 1:
                domain.release()  # one design's displacements are a poor warm start for another
        if not state.waiting:
            self._next_stage()
        return snapshot

    def _record(self, outcome: Outcome, seconds: float) -> Snapshot:
        state, cell, found = self.state, self.domain.cell, outcome.evaluation
        run, stage = state.waiting[0], self.stage.name
        state.last_realizations, state.last_step = found.realizations, len(run.steps)
        state.last_values = found.values.tolist()
        # After a rejected binary step, the history repeats the objective of the best design.
        objective = run.score[1] if math.isfinite(run.score[1]) else found.objective
        run.steps.append(Step(objective, outcome.volume, outcome.cg_steps, seconds, stage))
        state.step, state.count = state.step + 1, state.count + 1
        state.converged |= outcome.converged
        nominal = found.realizations[0].map(lambda matrix: matrix.detach().clone())
        return Snapshot(
            state.count - 1,
            stage,
            found.objective,
            nominal.stiffness,
            nominal.conductivity,
            lambda: cell.whole(outcome.density()).clone(),
            lambda: cell.whole(outcome.sensitivity).clone(),
        )

    def _next_stage(self) -> None:
        state, previous = self.state, self.stage
        state.done.sort(key=lambda run: run.score)
        if previous.binary and len(state.done) > previous.keep:
            smooth_check.rank_finalists(self.domain, state.done)
        del state.done[previous.keep :]
        state.stage += 1
        if self.finished:
            return
        state.waiting, state.done = state.done, []
        if self.stage.shape != previous.shape:
            self._refine(previous)
        if self.stage.shape != previous.shape or self.stage.binary:
            for run in state.waiting:
                run.memory, run.smooth = {}, None
        self.add_starts()

    def _refine(self, previous: Stage) -> None:
        """Move the runs from the grid of the previous stage to the current, finer one."""
        coarse = self._domains.pop(previous.shape)
        coarse.release()
        fine = self.domain  # its memory is planned now that the coarse solvers have freed theirs
        # A minimum feature size makes the filter's radius grow with the grid, so the same design
        # variables give the same shape. Otherwise the projected density carries the shape over.
        same_filter = self.stage.radius > 1.2 * previous.radius and self.problem.recipe.min_feature
        for run in self.state.waiting:
            field = run.variables if same_filter else coarse.last_density(run.variables, previous)
            run.variables = fine.variables_of(resample_orbits(field, coarse.cell, fine.cell))
            if run.channels is not None:
                channels = resample_orbits(run.channels.to(field), coarse.cell, fine.cell)
                run.channels = (fine.variables_of(channels) > 0.5) & ~fine.kept_solid

"""The contest among starts, one step at a time, with all of its state in one place."""

from __future__ import annotations

import dataclasses
import math
import time
from dataclasses import dataclass, field

from torch import Tensor

from ..parametrizations.starts import regridded
from ..runs import Outcome, Run, Snapshot, Step
from . import binary_step, density_step
from .domain import Canvas, check_filter
from .problem import Problem
from .recipes import Recipe, Stage, Start, plan
from .response import split


@dataclass
class State:
    """Where a search stands. With the solvers' warm starts, it decides all that follows."""

    stage: int = 0
    #: The steps that the first waiting run has taken in this stage, and that all have taken ever.
    step: int = 0
    count: int = 0
    waiting: list[Run] = field(default_factory=list)
    done: list[Run] = field(default_factory=list)
    converged: bool = False
    #: The goal's last question and answer, by which a resumed search knows its own functions.
    last_versions: list[Tensor] = field(default_factory=list)
    last_step: int = 0
    last_values: list[float] = field(default_factory=list)


class Search:
    """Takes each run through a stage in turn, and the best of them on to the next stage."""

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        check_filter(recipe, problem.symmetry)
        self.problem, self.recipe = problem, recipe
        self.stages, complete = plan(recipe, problem.shape, problem.start)
        self.state = State(converged=complete)
        self._canvases = {problem.shape: Canvas(problem, recipe, problem.shape)}

    @property
    def finished(self) -> bool:
        return self.state.stage == len(self.stages)

    @property
    def stage(self) -> Stage:
        """The stage that is under way, or the last one."""
        return self.stages[min(self.state.stage, len(self.stages) - 1)]

    @property
    def canvas(self) -> Canvas:
        if (shape := self.stage.shape) not in self._canvases:
            self._canvases[shape] = Canvas(self.problem, self.recipe, shape)
        return self._canvases[shape]

    def steps_left(self) -> int:
        """The most steps that all runs have yet to take."""
        state = self.state
        if self.finished:
            return 0
        left = len(state.waiting) * self.stage.steps - state.step
        runs = min(len(state.waiting) + len(state.done), self.stage.keep)
        for stage in self.stages[state.stage + 1 :]:
            left += (runs := runs + len(stage.starts)) * stage.steps
            runs = min(runs, stage.keep)
        return left

    def begin(self) -> None:
        """Let the current stage's starts join."""
        self.state.waiting += [
            Run(self._origin(start), self.canvas.start(start)) for start in self.stage.starts
        ]

    def advance(self) -> Snapshot | None:
        """Take one step. The result is None if the current run had none left to take."""
        state, stage, canvas, began = self.state, self.stage, self.canvas, time.perf_counter()
        take = binary_step.step if stage.discrete else density_step.step
        outcome = take(canvas, stage, state.waiting[0], state.step)
        snapshot = None if outcome is None else self._record(outcome, time.perf_counter() - began)
        if outcome is None or outcome.converged or state.step == stage.steps:
            state.done.append(state.waiting.pop(0))
            state.step = 0
            if state.waiting or len(state.done) > 1:
                canvas.release()  # one design's displacements are no start for another's
        if not state.waiting:
            self._next_stage()
        return snapshot

    def _record(self, outcome: Outcome, seconds: float) -> Snapshot:
        state, run, name, cell = self.state, outcome.run, self.stage.name, self.canvas.cell
        objective = run.merit[1] if math.isfinite(run.merit[1]) else outcome.verdict.objective
        step = Step(objective, outcome.volume, outcome.cg_steps, seconds, name)
        state.waiting[0] = dataclasses.replace(run, steps=(*run.steps, step))
        state.last_versions, state.last_step = outcome.versions, len(run.steps)
        state.last_values = outcome.verdict.values.tolist()
        state.step, state.count = state.step + 1, state.count + 1
        state.converged |= outcome.converged
        return Snapshot(
            state.count - 1,
            name,
            outcome.verdict.objective,
            *split(outcome.versions[0].clone()),
            lambda: cell.whole(outcome.density()).clone(),
            lambda: cell.whole(outcome.slopes).clone(),
        )

    def _next_stage(self) -> None:
        state, before, canvas = self.state, self.stage, self.canvas
        best = sorted(state.done, key=lambda run: run.merit)[: before.keep]
        state.stage += 1
        if self.finished:
            state.done = best[:1]
            return
        if self.stage.shape != before.shape:
            canvas.release()
            best = [self._refined(run, canvas, before) for run in best]
            del self._canvases[before.shape]
        elif self.stage.discrete:
            best = [dataclasses.replace(run, memory={}) for run in best]
        state.waiting, state.done = best, []
        self.begin()

    def _refined(self, run: Run, coarse: Canvas, stage: Stage) -> Run:
        """The run on the current, finer grid."""
        # A filter that keeps its width makes the same shape of the same variables.
        widens = self.stage.radius > 1.2 * stage.radius and self.recipe.min_feature
        field = run.values if widens else coarse.last_density(run.values, stage)
        values = self.canvas.variables(regridded(field, coarse.cell, self.canvas.cell))
        return dataclasses.replace(run, values=values, memory={})

    def _origin(self, start: Start) -> str:
        given = self.problem.start if start.kind is None else start.kind
        kind = "given" if isinstance(given, Tensor) else given or "random"
        return f"{kind} {start.draw}" if start.kind == "random" else kind

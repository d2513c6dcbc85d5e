"""A step on the binary design: exchange voxels at its surface, and keep the result if better."""

from __future__ import annotations

import dataclasses
import math

import torch
from torch import Tensor

from .. import filters
from .._ranking import Ranking
from ..runs import Outcome, Run
from . import repair
from .density_step import MARGIN
from .domain import Canvas
from .evaluation import Verdict
from .recipes import Stage

#: The share of the solid that is exchanged at first, and its factors after a gain and a loss.
_FIRST_RATE, _BOLDER, _SHYER = 0.02, 1.2, 0.4
#: A gap between two pieces is bridged if the grey design had at least this density there.
_BRIDGE = 0.05


def first_solid(canvas: Canvas, stage: Stage, values: Tensor) -> Tensor:
    """The binary design that the design variables lead to."""
    cell = canvas.cell
    density = canvas.last_density(values, stage)
    # A sharp projection gives many voxels the same density, but the filtered field ranks them.
    level = cell.pick(canvas.filtered(cell.spread(values), stage))
    volume = cell.mean(density).item()
    voxels = repair.budget(canvas, None if volume > 0.99 * canvas.problem.volume else volume)
    held, free = repair.regions(canvas, level)
    wanted, order = voxels - cell.count(held), Ranking(cell, level, free)
    solid = repair.sound(canvas, held, order, wanted, level, density > _BRIDGE)
    return repair.densest(canvas, level, voxels) if solid is None else solid


def step(canvas: Canvas, stage: Stage, run: Run, index: int) -> Outcome | None:
    """Solve the first binary design, or a change to the best so far. None if there is none left."""
    cell, goal = canvas.cell, canvas.problem.goal
    if index == 0:
        rate, trial = _FIRST_RATE, first_solid(canvas, stage, run.values)
    else:
        rate, best = run.memory["rate"].item(), run.memory["solid"]
        while (exchanged := _exchanged(canvas, best, run.memory["gain"], rate)) is None:
            if (rate := rate * _SHYER) * repair.budget(canvas) < 1:
                return None
        trial = exchanged
    scale = cell.spread(trial.to(run.values.dtype)).requires_grad_()
    model = canvas.models[0]
    response = model(scale, tol=None)  # the differences between trials are small
    with cell.ranks.together():
        verdict = goal.evaluate([response], len(run.steps))
    merit = (math.inf, math.inf)
    if not verdict.fault:
        apart = goal.one_piece and not repair.is_one_piece(repair.pieces(cell, scale.detach() > 0))
        merit = (float(verdict.excess().sum()) + apart, verdict.objective)
    slopes = cell.pick(torch.autograd.grad((response * _weights(verdict)).sum(), scale)[0])

    if index == 0 or merit < run.merit:
        gain = _gain(canvas, trial, slopes)
        memory = {
            "solid": trial,
            "gain": gain,
            "rate": torch.tensor([rate * _BOLDER], device="cpu"),
        }
        run = dataclasses.replace(run, memory=memory, merit=merit)
    else:
        memory = {**run.memory, "rate": torch.tensor([rate * _SHYER], device="cpu")}
        run = dataclasses.replace(run, memory=memory)
    volume = cell.count(run.memory["solid"]) / math.prod(canvas.shape)
    return Outcome(
        run,
        False,
        verdict,
        [response.detach()],
        lambda: trial.to(slopes.dtype),
        slopes,
        volume,
        model.cg_steps,
    )


def _weights(verdict: Verdict) -> Tensor:
    """The gradient of what to lower: the broken constraints if any, else the objective."""
    weights = verdict.weights[:, 0]
    if verdict.fault:  # a cell that falls apart, most likely, so stiffen it
        return -torch.eye(weights.shape[-1], dtype=weights.dtype, device=weights.device)
    if not verdict.excess().any():
        return weights[0]
    steepness = weights[1:].abs().amax((1, 2), keepdim=True)
    directions = weights[1:] / steepness.where(steepness > 0, 1)
    return (torch.from_numpy(verdict.excess(MARGIN)).to(weights)[:, None, None] * directions).sum(0)


def _near(canvas: Canvas, field: Tensor, radius: float) -> Tensor:
    """A mean over each voxel's six neighbours (radius 1.2), or eighteen (1.5)."""
    return canvas.mean_around(field, filters.taps_of(radius, "linear"))


def _gain(canvas: Canvas, solid: Tensor, slopes: Tensor) -> Tensor:
    """What each voxel is worth. A void has no strain of its own, so it takes its neighbours'."""
    ones, own = solid.to(slopes.dtype), (-slopes).where(solid, 0)
    return own.where(solid, _near(canvas, own, 1.5) / _near(canvas, ones, 1.5).clamp(min=1e-9))


def _exchanged(canvas: Canvas, solid: Tensor, gain: Tensor, rate: float) -> Tensor | None:
    """The solid with its worst surface voxels traded for the best beside it, if that changes it."""
    cell, allowed = canvas.cell, repair.budget(canvas)
    quota, slack = rate * allowed, allowed - cell.count(solid)
    near, free = _near(canvas, solid.to(gain.dtype), 1.2), repair.regions(canvas, gain)[1]
    best = Ranking(cell, gain, free & ~solid & (near > 1e-3) & (gain > 0))
    added = cell.count(best.leading(max(quota, slack * min(rate / _FIRST_RATE, 1))))
    surface = free & solid & (near < 1 - 1e-3)
    harmful = min(cell.count(surface & (gain < 0)), quota)
    base = solid.clone()
    base[Ranking(cell, -gain, surface).leading(max(added - slack, harmful))] = False
    wanted = min(added, allowed - cell.count(base))
    trial = repair.sound(canvas, base, best, wanted, gain, torch.zeros_like(solid))
    return trial if trial is not None and cell.anywhere(trial != solid) else None

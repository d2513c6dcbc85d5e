"""A step on grey densities: solve, take the gradients, and update by OC or MMA."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..objectives import has_converged
from ..optimizers import _asymptotes, oc
from ..runs import Outcome, Run
from .domain import Canvas
from .evaluation import Verdict
from .recipes import Stage

#: A constraint is aimed at with this share of its scale to spare, for the binary design's sake.
MARGIN = 0.002
#: Grey designs that break the constraints by less than this are ranked by their objective alone.
_FORGIVEN = 0.01


def step(canvas: Canvas, stage: Stage, run: Run, index: int) -> Outcome:
    """Step ``index`` of the stage. Its last one solves the design and leaves it as it is."""
    cell, recipe, number = canvas.cell, canvas.recipe, len(run.steps)
    rho = cell.spread(run.values).detach().requires_grad_()
    densities = canvas.densities(rho, stage, index)
    versions = [
        model(recipe.stiffness(density), canvas.problem.tol)
        for model, density in zip(canvas.models, densities, strict=True)
    ]
    # The paper's volume is that of the variables, before the filter.
    counted = densities if recipe.staged else [canvas.hold(rho)]
    volumes = torch.stack([cell.mean(cell.pick(each.detach())) for each in counted])
    with cell.ranks.together():
        verdict = canvas.problem.goal.evaluate(versions, number, volumes)
    if fault := verdict.fault:
        raise ValueError(f"{fault} at step {number}; it must be finite")
    growth = None
    if canvas.uses_mma or canvas.held is not None:
        growth = cell.pick(torch.autograd.grad(counted[-1].sum(), rho, retain_graph=True)[0])
    slopes = _slopes(versions, verdict.weights, rho, canvas)

    broken = float(np.maximum(verdict.excess() - _FORGIVEN, 0).sum())
    history = [*run.history, verdict.objective]
    converged = not broken and has_converged(history, recipe.stop_threshold or 0)
    run = dataclasses.replace(run, merit=(broken, verdict.objective))
    if not converged and index + 1 < stage.steps:
        update = _mma if canvas.uses_mma else _oc
        run = update(canvas, run, slopes, growth, verdict, stage.at(stage.move, index))
    solved = densities[0].detach()
    cg_steps = sum(model.cg_steps for model in canvas.models)
    volume, found = float(verdict.volumes[0]), [C.detach() for C in versions]
    return Outcome(
        run, converged, verdict, found, lambda: cell.pick(solved), slopes[0], volume, cg_steps
    )


def _slopes(versions: Sequence[Tensor], weights: Tensor, rho: Tensor, canvas: Canvas) -> Tensor:
    """``[function, orbit]``: the gradients by ``rho`` of functions with these ``weights``."""
    mix = None
    if len(weights) > 2:
        # Constraints often share gradients, so only a basis of them goes through the solver.
        rows = weights.flatten(1).cpu().double()
        norms = rows.norm(dim=1, keepdim=True).clamp(min=1e-300)
        left, singular, right = torch.linalg.svd(rows / norms, full_matrices=False)
        rank = max(1, int((singular > 1e-6 * singular[0]).sum()))
        mix = (norms * left[:, :rank] * singular[:rank]).to(weights)
        weights = right[:rank].to(weights).view(rank, *weights.shape[1:])
    stacked, slopes = torch.stack(list(versions)), []
    for row, weight in enumerate(weights):
        # A scalar, because passing the weights to autograd would import SymPy.
        total, again = (stacked * weight).sum(), row + 1 < len(weights)
        slopes.append(canvas.cell.pick(torch.autograd.grad(total, rho, retain_graph=again)[0]))
    if mix is not None:
        return torch.mm(mix, torch.stack(slopes))
    return slopes[0][None] if len(slopes) == 1 else torch.stack(slopes)


def _oc(
    canvas: Canvas, run: Run, slopes: Tensor, growth: Tensor | None, _: Verdict, move: float
) -> Run:
    sizes = canvas.cell.sizes
    if growth is not None:  # 1 where a voxel is free, and 0 where it is held
        sizes = growth if sizes is None else sizes * growth
    assert canvas.recipe.damping is not None
    limits = oc.Limits(canvas.free_volume, move, canvas.recipe.damping, oc.MIN_DENSITY)
    values = oc.update(run.values, slopes[0], sizes, limits, canvas.cell.ranks)
    return dataclasses.replace(run, values=values)


def _mma(
    canvas: Canvas, run: Run, slopes: Tensor, growth: Tensor | None, verdict: Verdict, move: float
) -> Run:
    assert growth is not None
    # With a minimum feature size the dilated volume is limited, to what the design's calls for.
    own, counted = verdict.volumes[0], verdict.volumes[-1]
    over = (own - canvas.problem.volume) * counted / max(own, 1e-9)
    excess = np.append(verdict.values[1:] + MARGIN * verdict.scales[1:], over)
    rows = torch.cat([slopes, growth[None] / math.prod(canvas.shape)])
    if canvas.problem.goal.target:
        rows[0] = rows[-1]
    values, memory = _asymptotes.update(
        run.values,
        rows,
        torch.from_numpy(excess).to(run.values),
        move,
        _asymptotes.Memory(**run.memory) if run.memory else None,
        canvas.cell.sizes,
        firm=1,
        ranks=canvas.cell.ranks,
    )
    return dataclasses.replace(run, values=values, memory=memory._asdict())

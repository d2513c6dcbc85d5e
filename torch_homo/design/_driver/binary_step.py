"""A step on the binary design: exchange voxels at its surface, and keep the result if better.

Between steps, ``Run.memory`` has the best ``solid`` so far, the ``gain`` of each of its orbits, and
the ``rate``: the fraction of the solid that the next step exchanges. If that solid violates a
constraint, ``needed`` is the total gain that would mend it.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ...physics._elements import total
from ...physics._response import Response
from .._ranking import Ranking
from . import repair
from .density_step import CONSTRAINT_MARGIN
from .domain import DesignDomain
from .evaluation import Evaluation, entries_of, evaluate, negative_trace
from .repair import Repaired
from .stages import Stage
from .state import Outcome, Run

#: The initial exchange rate, and its factors after an accepted and after a rejected exchange.
_INITIAL_RATE, _RATE_INCREASE, _RATE_DECREASE = 0.02, 1.2, 0.4
#: An exchange that mends a constraint may promise this many times the gain that is needed.
_OVERSHOOT = 3
#: A gap between two pieces may be filled where the grey design had more than this density.
_BRIDGE = 0.05
#: The radii of the linear filters that reach a voxel's 6 and its 18 nearest neighbours.
_FACE_NEIGHBOURS, _EDGE_NEIGHBOURS = 1.2, 1.5


def binarized(domain: DesignDomain, stage: Stage, run: Run) -> Repaired:
    """The repaired binary design that a run's design variables lead to."""
    cell, density = domain.cell, domain.last_density(run.variables, stage, run.channels)
    # A sharp projection gives many voxels the same density, so rank them by the filtered field.
    level = cell.pick(domain.filtered(cell.spread(run.variables), stage))
    volume = cell.mean(density).item()
    voxels = domain.budget(1 if volume > 0.99 * domain.problem.volume else volume)
    order = Ranking(cell, level, repair.fillable(domain, run.channels))
    base, count = Repaired(domain.kept_solid, run.channels), voxels - cell.count(domain.kept_solid)
    found = repair.repaired(domain, base, order, count, level, density > _BRIDGE)
    return found or Repaired(repair.densest(domain, level, voxels), run.channels)


def step(domain: DesignDomain, stage: Stage, run: Run, index: int) -> Outcome | None:
    """Solve the first binary design, or an exchange on the best so far. None if none is left."""
    cell, formulation, model = domain.cell, domain.formulation, domain.model
    if index == 0:
        rate = used = _INITIAL_RATE
        trial, channels = binarized(domain, stage, run)
    elif proposal := _proposed(domain, run):
        (trial, channels), rate, used = proposal
    else:
        return None
    scale = cell.spread(trial.to(run.variables.dtype)).requires_grad_()
    # It is solved tightly, because trials differ only slightly.
    (response,) = model.solve([scale], None, domain.sources([scale], grey=False))
    with cell.ranks.together():
        found = evaluate(formulation, [response.to(scale.device)], len(run.steps))
    score = (math.inf, math.inf)
    if not found.non_finite:
        in_pieces = formulation.one_piece and not repair.is_one_piece(domain, scale.detach() > 0)
        closed = bool(domain.drain and not domain.drain.is_drained(trial))
        score = (float(found.violations().sum()) + in_pieces + 2 * closed, found.objective)
    function, needed = _to_decrease(response, found, scale)
    sensitivity = domain.gradient(function, scale)

    if accepted := index == 0 or score < run.score:
        run.score, run.memory = score, {"solid": trial, "gain": _gain(domain, trial, sensitivity)}
        run.channels = channels
        if needed:
            run.memory["needed"] = torch.tensor([needed], dtype=torch.float64, device="cpu")
    rate = rate * _RATE_INCREASE if accepted else used * _RATE_DECREASE
    run.memory["rate"] = torch.tensor([rate], dtype=torch.float32, device="cpu")
    volume = cell.count(run.memory["solid"]) / math.prod(domain.shape)
    return Outcome(found, lambda: trial.to(sensitivity), sensitivity, volume, model.cg_steps)


def _proposed(domain: DesignDomain, run: Run) -> tuple[Repaired, float, float] | None:
    """The next exchange, the largest rate that gives one, and the rate that it has.

    An exchange that mends a constraint is blind to the objective, so it is no larger than needed.
    """
    best, gain = Repaired(run.memory["solid"], run.channels), run.memory["gain"]
    rate, needed = run.memory["rate"].item(), float(run.memory.get("needed", math.inf))
    while (trial := _exchanged(domain, best, gain, rate)) is None:
        if (rate := rate * _RATE_DECREASE) * domain.budget() < 1:
            return None
    used, voxels = rate, math.prod(domain.shape)
    while voxels * domain.cell.mean(gain * trial.solid - gain * best.solid) > _OVERSHOOT * needed:
        if used * domain.budget() < 1 or not (smaller := _exchanged(domain, best, gain, used / 2)):
            break
        trial, used = smaller, used / 2
    return trial, rate, used


def _to_decrease(response: Response, found: Evaluation, scale: Tensor) -> tuple[Tensor, float]:
    """What the next exchange should lower: the objective, or violated constraints and how far."""
    if found.non_finite:  # most likely the cell has fallen apart, so stiffen it
        return negative_trace(response), 0
    entries = entries_of([response])
    if not found.violations().any():
        return found.linearized(0, entries, [scale]), 0
    steepness = found.gradients[1:].abs().amax(1).numpy()
    if any(found.direct):  # a function of the cell need not depend on the entries at all
        steepness = found.scales[1:]
    weights = found.violations(CONSTRAINT_MARGIN) / np.where(steepness > 0, steepness, 1)
    rows = np.flatnonzero(weights).tolist()
    terms = (weights[row].item() * found.linearized(1 + row, entries, [scale]) for row in rows)
    return total(*terms), float(weights @ (found.values + CONSTRAINT_MARGIN * found.scales)[1:])


def _gain(domain: DesignDomain, solid: Tensor, sensitivity: Tensor) -> Tensor:
    """The benefit of each voxel being solid. A void has no strain, so it takes its neighbours'."""
    own = (-sensitivity).where(solid, 0)
    total, weight = (domain.local_mean(x, _EDGE_NEIGHBOURS) for x in (own, solid.to(own)))
    return own.where(solid, total / weight.clamp(min=1e-9))


def _exchanged(domain: DesignDomain, best: Repaired, gain: Tensor, rate: float) -> Repaired | None:
    """The solid with its least useful surface voxels replaced by the most useful voids beside it.

    The result is None if that changes nothing, or cannot be repaired within the volume.
    """
    cell, allowed, (solid, channels) = domain.cell, domain.budget(), best
    free = repair.fillable(domain, channels)
    quota, unused = rate * allowed, allowed - cell.count(solid)
    nearby = domain.local_mean(solid.to(gain), _FACE_NEIGHBOURS)
    candidates = Ranking(cell, gain, free & ~solid & (nearby > 1e-3) & (gain > 0))
    added = cell.count(candidates.leading(max(quota, unused * min(rate / _INITIAL_RATE, 1))))
    surface = free & solid & (nearby < 1 - 1e-3)
    harmful = min(cell.count(surface & (gain < 0)), quota)
    base = solid.clone()
    base[Ranking(cell, -gain, surface).leading(max(added - unused, harmful))] = False
    count = min(added, allowed - cell.count(base))
    trial = repair.repaired(
        domain, Repaired(base, channels), candidates, count, gain, torch.zeros_like(solid)
    )
    return trial if trial is not None and cell.anywhere(trial.solid != solid) else None

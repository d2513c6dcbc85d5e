"""Preconditioned conjugate gradients on a group of systems, each with its own step lengths."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._backend import stencil
from .._backend.load_cases import HEATING
from .._core.arrays import Array, upload
from .heating import HeatLoad
from .iterate import Iterate
from .multigrid.cycle import coarse_cycle, v_cycle
from .multigrid.hierarchy import Hierarchy
from .multigrid.levels import Cases
from .stopping import Monitor


def conjugate_gradients(
    hierarchy: Hierarchy,
    iterate: Iterate,
    cases: Cases,
    warm: bool,
    monitor: Monitor,
    heat: HeatLoad | None = None,
) -> None:
    """Solve ``K u = f`` until ``monitor`` is content; it raises if that cannot be.

    The residual lives in the finest level's ``b``. A step waits for the device once.
    """
    fine, plain_cycles = hierarchy.fine, hierarchy.options.plain_cycles
    rz, pq, rr = hierarchy.sums
    measure = functools.partial(_measure, hierarchy, cases, heat)
    _start(measure, iterate, warm, monitor)
    # A coarse cycle costs half a step, and from a cold start it saves a whole one.
    head_start = not warm and not plain_cycles and len(hierarchy.levels) > 1
    previous_rz, steps = None, 0
    while monitor.active.any():
        active = upload(monitor.active, rr.device)
        (coarse_cycle if head_start else v_cycle)(hierarchy, cases, rz)
        p, q = iterate.turn(None if previous_rz is None else _ratio(rz, previous_rz, active))
        fine.product(p, q, pq, cases)
        iterate.advance(p, q, _ratio(rz, pq, active), rr)
        (monitor.head_start if head_start else monitor.step)(*hierarchy.sums.cpu().numpy())
        steps += not head_start
        previous_rz, head_start = rz.clone() if steps > plain_cycles else None, False
        if monitor.wants_check:
            monitor.check(*measure(iterate.solution())[0])


def _start(measure: Callable[..., Array], iterate: Iterate, warm: bool, monitor: Monitor) -> None:
    starts: list[Tensor | None] = [None] if monitor.needs_load or not warm else []
    measured = measure(*starts, *([iterate.solution()] if warm else []))
    load = measured[0, 0] if starts else None
    if warm and (worse := monitor.worse_than_zero(measured[-1, 1])):
        for cell, slot in worse:
            stencil.by_system(iterate.u, iterate.fine.medium.parts)[cell, slot].zero_()
        measured = measure(iterate.solution())
    monitor.start(load, *measured[-1])


def _measure(
    hierarchy: Hierarchy, cases: Cases, heat: HeatLoad | None, *displacements: Tensor | None
) -> Array:
    """``[u, 2, cell, case]``: the true r . r and energy of each u. r is left at the last u."""
    fine = hierarchy.fine
    sums = hierarchy.sums.new_empty(len(displacements), *hierarchy.sums.shape[1:], 2)
    for u, out in zip(displacements, sums, strict=True):
        fine.force(u, out, cases)
        if heat is not None and HEATING in cases:
            heat.add(u, fine.b, out, cases.index(HEATING))
    return np.moveaxis(sums.cpu().numpy(), 3, 1)


def _ratio(top: Tensor, bottom: Tensor, active: Tensor) -> Tensor:
    """A step length; 0 for a system that has finished or broken down."""
    return torch.div(top, bottom).clamp_(min=0).nan_to_num_(0, 0).mul_(active)

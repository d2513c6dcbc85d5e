"""The whole design loop, on the reduced cell."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._backend import ops_for
from .._core import arguments
from .._core.arguments import Field
from .._distributed.ranks import Ranks
from .._solver.options import Solver
from .._solver.symmetry import orbits
from ..materials import Isotropic
from . import filters
from ._driver.checkpoint import Checkpoint
from ._driver.evaluation import Constraint
from ._driver.formulation import goal_of
from ._driver.multistart import Search
from ._driver.problem import Problem, checked_material, checked_region, checked_start
from ._driver.recipes import FILTERINGS, recipe_of
from ._driver.settings import defining, settings_of
from .objectives import Objective
from .optimizers import oc
from .result import Design, finish
from .runs import Snapshot, Step
from .targets import checked_target

__all__ = ["FILTERINGS", "Design", "Step", "optimize"]

_UNIT_MATERIAL = Isotropic()


def optimize(
    objective: str | Objective = "bulk",
    *,
    resolution: int | Sequence[int] = 64,
    volume: float = 0.3,
    symmetry: str | None = "reflect6",
    seed: int = 0,
    max_iterations: int = 300,
    material: Isotropic = _UNIT_MATERIAL,
    conductivity: float = 1.0,
    physics: str | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    target: Field | None = None,
    isotropic: bool = False,
    min_feature: float | None = None,
    keep_solid: Field | None = None,
    keep_void: Field | None = None,
    recipe: str | None = None,
    start: str | Field | None = None,
    starts: int | None = None,
    periods: int = 10,
    interpolation: str = "simp",
    periodic_filter: bool = True,
    filtering: str | None = None,
    radius: float | None = None,
    kernel: filters.Kernel | None = None,
    penalty: float | None = None,
    move: float | None = None,
    damping: float | None = None,
    stop_threshold: float | None = None,
    tol: float | None = 1e-2,
    solver: Solver | None = None,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str = "cpu",
    group: Any = None,
    progress: bool = True,
    callback: Callable[[Snapshot], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 10.0,
    resume: bool = True,
) -> Design:
    """Design a binary periodic cell.

    Args:
        objective: ``"bulk"``, ``"shear"``, ``"poisson"``, ``"poisson-relaxed"``,
            ``"conductivity"``, ``"bulk-conductivity"``, or a function ``(C, step)`` to minimize.
            Each start counts its own steps from 0.
        resolution: voxels along each axis, or one number for a cube.
        volume: the most of the cell that is solid.
        symmetry: ``"reflect6"``, ``"reflect3"``, ``"rotate3"`` or None.
        seed: selects the random starts.
        max_iterations: the most steps from a start to the result.
        material: the solid.
        conductivity: the solid's.
        physics: what is solved, and so what functions take in place of C: ``"elasticity"`` (C),
            ``"conduction"`` (the 3 x 3 conductivity k) or ``"both"`` (C, k). By default, what a
            named objective or a target needs, and otherwise elasticity.
        constraints: functions of C, or of ``(C, step)``, whose every entry is to be at most 0.
        target: a 6 x 6 stiffness or a 3 x 3 conductivity to match, in place of ``objective``.
        isotropic: constrain what is solved to be isotropic.
        min_feature: the least thickness of the solid, in voxels.
        keep_solid: booleans ``[x, y, z]``: voxels that are solid, within ``volume``.
        keep_void: voxels that are void.
        recipe: ``"staged"`` tries many starts on a coarse grid, refines the best under a
            projection, and polishes the binary design. ``"paper"`` is the paper's loop of filter,
            SIMP and OC. The default is staged, unless one of the paper's settings, ``filtering``
            to ``stop_threshold``, is given and nothing that needs stages is.
        start: a kind of :func:`initial_density`, or densities ``[x, y, z]`` of any resolution. By
            default the staged recipe tries random starts and plates, and the paper's one random.
        starts: how many random starts the staged recipe tries; 12 by default.
        periods: the highest frequency of a random start.
        interpolation: ``"simp"`` or ``"ramp"``.
        periodic_filter: whether the filter wraps around the cell.
        filtering: whether the ``"density"`` or the ``"sensitivity"`` is filtered (the paper's).
        radius: the filter's, in voxels (2).
        kernel: the filter's; see :func:`density_filter`.
        penalty: the interpolation's (3 for SIMP, 8 for RAMP).
        move: the most that a density changes in a step (the paper's is 0.05).
        damping: OC's exponent (0.5).
        stop_threshold: stop after three relative changes of the objective in a row below this
            (5e-4), but not before step 12. With 0, all ``max_iterations`` steps are taken.
        tol: the relative residual of each grey step's solve; see :func:`homogenize`.
        solver: options of the solver.
        dtype: float32 or float64.
        device: where the work is done and the result is.
        group: a process group, whose ranks all make this call and each work on a slab of the cell.
        progress: show a progress bar on standard error.
        callback: is called with a :class:`Snapshot` after each step.
        checkpoint: a file in which the run is saved as it goes.
        checkpoint_interval: the least time between two saves, in seconds; 0 saves every step.
        resume: go on from ``checkpoint`` if it exists. With False it is replaced.

    Warns:
        DesignWarning: the volume, a constraint, the target or the feature size is unmet.
    """
    ranks = Ranks(group)
    with ranks.together(), torch.inference_mode(False):
        shape = arguments.grid_shape(resolution, "resolution")
        orbits.check_shape(symmetry, shape)
        arguments.check_dtype(dtype)
        material = checked_material(material)
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be a function of a Snapshot, not {callback!r}")
        if arguments.real(checkpoint_interval, "checkpoint_interval") < 0:
            raise ValueError(
                f"checkpoint_interval must not be negative, but is {checkpoint_interval}"
            )
        chosen = recipe_of(
            recipe,
            bool(constraints) or target is not None or isotropic,
            max_iterations,
            interpolation,
            periodic_filter=periodic_filter,
            starts=starts,
            min_feature=min_feature,
            filtering=filtering,
            radius=radius,
            kernel=kernel,
            penalty=penalty,
            move=move,
            damping=damping,
            stop_threshold=stop_threshold,
        )
        wanted = None if target is None else checked_target(target, symmetry)
        goal = goal_of(
            objective,
            constraints,
            wanted,
            isotropic=isotropic,
            physics=physics,
            symmetry=symmetry,
            young=material.young,
            staged=chosen.staged,
        )
        problem = Problem(
            goal=goal,
            shape=shape,
            volume=arguments.volume_fraction(volume, oc.MIN_DENSITY),
            symmetry=symmetry,
            material=material,
            conductivity=arguments.positive(conductivity, "conductivity"),
            keep_solid=checked_region(keep_solid, "keep_solid", shape, symmetry),
            keep_void=checked_region(keep_void, "keep_void", shape, symmetry),
            start=checked_start(start, symmetry),
            seed=arguments.whole_number(seed, "seed", 0),
            periods=arguments.whole_number(periods, "periods"),
            tol=tol,
            solver=solver,
            dtype=dtype,
            device=arguments.device_of(device),
            ranks=ranks,
        )
        settings = settings_of(problem, chosen, objective, wanted, isotropic)
    ranks.agree(**defining(settings))
    saver = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_interval, settings)
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast(problem.device.type, enabled=False),
    ):
        search = Search(problem, chosen)
        if not (saver and resume and saver.restore(search)):
            search.begin()
            if saver:
                saver.save(search)  # a path that cannot be written fails now
        _drive(search, progress and ranks.rank == 0, callback, saver)
        return finish(search, settings)


def _drive(
    search: Search,
    progress: bool,
    callback: Callable[[Snapshot], object] | None,
    saver: Checkpoint | None,
) -> None:
    from tqdm import tqdm

    ops_for(search.problem.device)  # any compiling comes before the progress bar
    with tqdm(
        initial=search.state.count,
        total=search.state.count + search.steps_left(),
        desc="optimize",
        unit="step",
        disable=not progress,
        mininterval=0.1 if sys.stderr is not None and sys.stderr.isatty() else 5.0,
    ) as bar:
        while not search.finished:
            snapshot = search.advance()
            bar.total = search.state.count + search.steps_left()
            if snapshot is not None:
                text = f"{snapshot.stage}, objective {snapshot.objective:.5g}"
                bar.set_postfix_str(text, refresh=False)
                bar.update()
                if callback is not None:
                    callback(snapshot)
            del snapshot  # it holds two fields
            if saver:
                saver.save_if_due(search)

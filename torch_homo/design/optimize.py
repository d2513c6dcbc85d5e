"""``optimize``: the whole design loop. Its parts are in ``_driver``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._backend import ops_for
from .._core.arguments import Field
from .._core.atomic import PathLike
from .._distributed.ranks import Ranks
from .._solver.options import Solver
from ..materials import Isotropic
from ..physics._loading import Loading
from ..properties.moduli import Direction
from ._driver.checkpoint import CheckpointFile
from ._driver.finish import finish
from ._driver.formulation import Constraint
from ._driver.multistart import Multistart
from ._driver.problem import Problem
from ._driver.recipes import checkpoint_of, warn_of_implied_recipe
from .filters import Kernel
from .objectives import Objective
from .options import FILTERINGS, Checkpoint, Recipe
from .result import Design
from .runs import Snapshot, Step

__all__ = ["FILTERINGS", "Design", "Step", "optimize"]


def optimize(
    objective: str | Objective = "bulk",
    *,
    resolution: int | Sequence[int] = 64,
    volume: float = 0.3,
    symmetry: str | None = "reflect6",
    seed: int = 0,
    max_iterations: int = 300,
    material: Isotropic = Isotropic(),
    conductivity: float = 1.0,
    physics: str | None = None,
    constraints: Constraint | Sequence[Constraint] = (),
    target: Field | None = None,
    isotropic: bool = False,
    min_feature: float | None = None,
    keep_solid: Field | None = None,
    keep_void: Field | None = None,
    drain: float | None = None,
    one_piece: bool | None = None,
    direction: Direction | None = None,
    stress: Loading | str | None = None,
    min_strength: float | None = None,
    yield_stress: float = 1.0,
    recipe: Recipe | str | None = None,
    start: str | Field | None = None,
    starts: int | None = None,
    periods: int = 10,
    interpolation: str = "simp",
    periodic_filter: bool = True,
    filtering: str | None = None,
    radius: float | None = None,
    kernel: Kernel | None = None,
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
    checkpoint: Checkpoint | PathLike | None = None,
    checkpoint_interval: float = 10.0,
    resume: bool = True,
) -> Design:
    """Design a binary periodic cell.

    Example:
        >>> design = optimize("shear", volume=0.3, recipe=StagedRecipe(starts=4))

    Args:
        objective: ``"bulk"``, ``"shear"``, ``"young"``, ``"isotropic-shear"``, ``"strength"``,
            ``"pentamode"``, ``"poisson"``, ``"poisson-relaxed"``, ``"conductivity"``,
            ``"bulk-conductivity"``, or a function ``(C, step)`` to minimize. Each start counts its
            own steps from 0. A parameter named ``cell``, here or in a constraint, gets a
            :class:`DesignCell` with the density and the local fields.
        resolution: the number of voxels along each axis, or one number for a cube.
        volume: the largest allowed solid fraction.
        symmetry: ``"reflect6"``, ``"reflect3"``, ``"rotate3"`` or None.
        seed: selects the random starts.
        max_iterations: the largest number of steps from one start to the result.
        material: the elastic constants of the solid.
        conductivity: the conductivity of the solid, in any unit.
        physics: what is solved, and so what your functions take in place of C: ``"elasticity"``
            (C), ``"conduction"`` (the 3 x 3 conductivity k) or ``"both"`` (C, k). The default is
            what the named objective or the target needs, and otherwise elasticity.
        constraints: functions of C, or of ``(C, step)``. Every entry of their results must be at
            most 0.
        target: a 6 x 6 stiffness or a 3 x 3 conductivity to match, in place of ``objective``.
        isotropic: constrain each solved tensor (C, k or both) to be isotropic.
        keep_solid: booleans ``[x, y, z]`` that mark voxels which must be solid. They count
            towards ``volume``.
        keep_void: booleans ``[x, y, z]`` that mark voxels which must be void.
        drain: allow no closed cavity: a ball this many voxels across must be able to pass from cell
            to cell, and into every pore.
        one_piece: prefer a solid that is one piece and spans the cell. That is the default, unless
            there is a ``target``.
        direction: that of the objective ``"young"``: an axis or a vector. By default it is the mean
            over the three axes.
        stress: the mean stress of a strength, as in :func:`yield_strength`; by default a pull along
            x. Of several, the weakest counts.
        min_strength: constrain the strength under that stress to be at least this.
        yield_stress: that of the solid, in the unit of ``min_strength``.
        recipe: the algorithm and its settings: a :class:`StagedRecipe` (the default) or a
            :class:`PaperRecipe`. Their names, ``"staged"`` and ``"paper"``, are accepted too.
        start: a kind of :func:`initial_density`, or densities ``[x, y, z]`` of any resolution. By
            default the staged recipe tries random starts and plates, and the paper's recipe one
            random start.
        periods: the highest frequency in a random start, in periods across the cell.
        tol: the relative residual of the solve in each density step; see :func:`homogenize`.
        solver: options of the solver.
        dtype: float32 or float64.
        device: the device that does the work and holds the result.
        group: a process group. All its ranks make this call, and each works on a slab of the cell.
        progress: show a progress bar on standard error.
        callback: a function that gets a :class:`Snapshot` after each step.
        checkpoint: a :class:`Checkpoint`, or only its path, in which the run is saved as it goes.

    The remaining keywords are the fields of those groups, for use without the group.
    ``checkpoint_interval`` and ``resume`` go with a path. The fields of the recipes go with a
    recipe's name, or with no ``recipe`` at all. In that last case ``filtering``, ``radius``,
    ``kernel``, ``penalty``, ``move``, ``damping`` or ``stop_threshold`` selects the paper's recipe,
    unless ``constraints``, ``target``, ``isotropic``, ``starts``, ``min_feature`` or ``drain`` is
    given too.

    Warns:
        DesignWarning: the volume, a constraint, the target, the feature size or the drain is unmet.
        RecipeWarning: a keyword has selected the paper's recipe, as described above.
    """
    given, ranks = dict(locals()), Ranks(group)  # the arguments by name, which sweeps also have
    with ranks.together(), torch.inference_mode(False):
        problem, saving = Problem(given, ranks), checkpoint_of(given)
        warn_of_implied_recipe(given, ranks)
    ranks.agree(**problem.settings | {"device": None})  # only the device may differ among ranks
    no_autocast = torch.autocast(problem.device.type, enabled=False)
    with torch.inference_mode(False), torch.enable_grad(), no_autocast:
        search = Multistart(problem)
        _run(search, saving, progress and ranks.rank == 0, callback)
        return finish(search)


def _run(
    search: Multistart,
    checkpoint: Checkpoint | None,
    progress: bool,
    callback: Callable[[Snapshot], object] | None,
) -> None:
    """Take all steps of the search, from its starts or from the checkpoint."""
    file = checkpoint and CheckpointFile(checkpoint, search)
    if not (file and file.resume()):
        search.add_starts()
        if file:
            file.save()  # a path that cannot be written fails now, before any work is done
    ops_for(search.problem.device)  # any compiling comes before the progress bar
    done, total = search.state.count, search.most_steps()
    with progress_bar(progress, desc="optimize", unit="step", initial=done, total=total) as bar:
        while not search.finished:
            snapshot = search.advance()
            bar.total = search.most_steps()
            if snapshot is not None:
                text = f"{snapshot.stage}, objective {snapshot.objective:.5g}"
                bar.set_postfix_str(text, refresh=False)
                bar.update()
                if callback is not None:
                    callback(snapshot)
            del snapshot  # it keeps two fields alive, which would add to the next step's memory
            if file:
                file.save_if_due()


def progress_bar(shown: bool, **options: Any) -> Any:
    """A tqdm bar on standard error. It is redrawn less often in a log than on a terminal."""
    from tqdm import tqdm

    pause = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    return tqdm(disable=not shown, mininterval=pause, **options)

"""The check of a binary design as it is printed: its smooth surface, on finer voxels.

One element for each voxel is too stiff around features of a voxel or two, and an optimizer makes
use of that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import properties
from ..._core import memory
from ..._solver.options import Solver
from ..._solver.report import ConvergenceError
from ..._solver.symmetry import orbits
from ...geometry._orbits import Orbits
from ...geometry._rays import inside_shares
from ...geometry._smoothing import SMOOTHING_BYTES, count_faces, smooth_surface
from ...geometry._solids import VOXEL_BYTES
from ...geometry.voxelizing import fullest
from ...physics._reduced import ReducedCell
from ...physics._response import Response
from ...physics._settings import Settings
from ...physics.strength import Criterion
from ..targets import TARGET_TOLERANCE
from .cells import Source
from .domain import DesignDomain
from .evaluation import evaluate
from .response import PHYSICS_OF
from .state import Run

#: The voxels are divided by 3 along each axis if the reduced cell then has at most the first number
#: of them, or else by 2 up to the second. A larger design has little to gain, and is not checked.
_MOST_VOXELS = {3: 128**3, 2: 256**3}
_RAYS = 8
#: A modulus gets a note if it differs by more than this share, and a Poisson's ratio by this much.
_MODULUS_TOLERANCE, _RATIO_TOLERANCE = 0.03, 0.02
RATIO = "Poisson's ratio"


def checked(domain: DesignDomain, solid: Tensor) -> Response | str:
    """The response of the smooth solid, on the host, or else why there is none."""
    ranks, symmetry = domain.problem.ranks, domain.problem.symmetry
    voxels = math.prod(orbits.reduced_shape(symmetry, domain.shape))
    factor = next((k for k, most in _MOST_VOXELS.items() if voxels * k**3 <= most), None)
    if factor is None:
        return "the design is too large"
    reduced = domain.cell.slabs.gather(domain.cell.spread(solid).cpu())
    found: Any = None
    source = None
    with ranks.together():
        if ranks.rank == 0:  # it alone decides, since other ranks may round differently
            assert reduced is not None
            try:
                found, source = _solved(domain, reduced, factor)
            except (MemoryError, torch.OutOfMemoryError, ConvergenceError) as error:
                found = str(error).split(";")[0]
    if isinstance(found := ranks.all_gather(found)[0], str):
        return found
    options: dict[str, Any] = {"dtype": domain.problem.dtype, "device": memory.HOST}
    return Response(
        **{name: torch.tensor(rows, **options) for name, rows in found.items()}, cell=source
    )


def _solved(
    domain: DesignDomain, reduced: Tensor, factor: int
) -> tuple[dict[str, Any], Source | None]:
    problem, shape = domain.problem, tuple(factor * n for n in domain.shape)
    symmetry, what = problem.symmetry, "the smooth surface"
    # A mirror that cuts a voxel is no face of the octant.
    mirrored = orbits.has_mirrors(symmetry) and not any(n % 2 for n in domain.shape)
    solid = (reduced if mirrored else orbits.unfold(reduced, domain.shape)).numpy()
    needed = VOXEL_BYTES * factor**3 * reduced.numel() + SMOOTHING_BYTES * count_faces(solid)
    memory.require(needed, memory.HOST, what)
    cell, corners = Orbits(shape, symmetry, memory.HOST), np.zeros((3, 3, 0))
    if solid.any():
        points, triangles = smooth_surface(solid, mirrored)[:2]
        corners = factor * points[triangles].transpose(1, 2, 0)
    shares = torch.from_numpy(inside_shares(corners, cell.reduced_shape, _RAYS))
    scale = cell.spread(fullest(cell.pick(shares), cell.sizes)).to(problem.device, problem.dtype)
    settings, found = Settings(symmetry, problem.shape, None, Solver(accuracy=1e-4)), {}
    for name in dict.fromkeys(("stiffness", *domain.formulation.quantities)):
        constants = PHYSICS_OF[name].constants(problem.materials[name])
        solution = ReducedCell(PHYSICS_OF[name], shape, constants, settings).solved(scale)
        found[name] = solution[0].tolist()
        if name == "stiffness":
            alike = 3 if solution[1].adjoint.plan.reduction.cubic else 1
            criterion = Criterion(np.eye(6)[::alike], problem.yield_stress, math.inf)
            strengths = criterion.of(scale, constants.table, solution).strength.tolist()
            found["strength"] = np.repeat(strengths, alike).tolist()
        del solution
    return found, problem.source_of(scale, shape) if domain.formulation.sees_cell else None


def rank_finalists(domain: DesignDomain, runs: list[Run]) -> None:
    """Sort binary designs by their violations, and then by the objective of their smooth solids."""
    formulation, objectives = domain.formulation, {}
    domain.release()
    least = min(run.score[0] for run in runs)
    rivals = [run for run in runs if run.score[0] == least and math.isfinite(run.score[1])]
    if formulation.target:  # the voxels decide whether it is met
        rivals = [run for run in rivals if run.score[1] <= TARGET_TOLERANCE**2]
    for run in rivals * (len(rivals) > 1):
        if isinstance(response := checked(domain, run.memory["solid"]), str):
            return
        run.smooth = response
        own = Response(
            **{name: response.solved[name] for name in formulation.quantities}, cell=response.cell
        )
        with domain.problem.ranks.together():
            found = evaluate(formulation, [own.to(domain.problem.device)], len(run.steps) - 1)
        objectives[run] = math.inf if found.non_finite else found.objective
    runs.sort(key=lambda run: objectives.get(run, math.inf))


def moduli_of(response: Response) -> dict[str, float]:
    """The figures by which the voxels and the smooth solid are compared."""
    assert response.stiffness is not None
    C = response.stiffness.cpu()
    found = {
        "bulk modulus": properties.bulk_modulus(C),
        "shear modulus": properties.shear_modulus(C),
        "Young's modulus": properties.young_modulus(C),
        RATIO: properties.poisson_ratio(C),
    }
    if response.conductivity is not None:
        found["conductivity"] = response.conductivity.trace() / 3
    return {name: value.item() for name, value in found.items()}


def notes_on(voxels: Response, smooth: Response | str) -> Iterator[str]:
    """A note if the smooth solid differs from the voxels, or could not be checked."""
    if isinstance(smooth, str):
        yield f"the smooth surface is not checked: {smooth}; use homogenize_shape on its mesh"
        return
    own, differences = moduli_of(voxels), []
    for name, value in moduli_of(smooth).items():
        allowed = _RATIO_TOLERANCE if name == RATIO else _MODULUS_TOLERANCE * own[name]
        if abs(value - own[name]) > allowed:
            differences.append(f"{name} {value:.4g} in place of {own[name]:.4g}")
    if differences:
        yield (
            f"the smooth surface has {', '.join(differences)}: some features are only a voxel "
            "or two thick; a higher resolution or min_feature brings the two together"
        )

"""The end of a search: solve the binary design tightly, and check it against the requirements."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from ...geometry._corner_contacts import note_on_contacts
from ...physics._response import Response
from ..result import Design, DesignWarning
from ..targets import TARGET_TOLERANCE
from . import binary_step, repair, smooth_check
from .domain import DesignDomain
from .evaluation import evaluate, negative_trace
from .formulation import Formulation
from .multistart import Multistart
from .state import Run

#: The volume is unmet if the mean of the last density is off by more than this fraction of it.
_VOLUME_TOLERANCE = 0.02
#: The fraction of a solid that may be thinner than ``min_feature``. Its corners always are.
_THIN_TOLERANCE = 0.02
#: A converged density gets a note if the mean of 4 rho (1 - rho) exceeds this times its volume.
_GREY_TOLERANCE = 0.35


def finish(search: Multistart) -> Design:
    """The result of a finished search. Each unmet requirement gives a note and a warning."""
    domain, stage, (run,) = search.domain, search.stage, search.state.done
    cell, converged = domain.cell, search.state.converged
    domain.release()  # ranking the voxels needs the memory
    density = domain.last_density(run.variables, stage)
    volume = [step.volume for step in run.steps if step.stage != "binary"][-1]
    if stage.binary:
        solid = run.memory["solid"]
    elif domain.recipe.staged:
        solid = binary_step.binarized(domain, stage, run.variables)
    else:
        solid = repair.densest(domain, density, domain.budget(volume if domain.uses_mma else 1))
    model = domain.new_model(("stiffness", *domain.formulation.quantities))  # C is always reported
    contacts = repair.in_corner_contact(cell, cell.spread(solid))
    scale = cell.spread(solid.to(density)).requires_grad_(cell.anywhere(contacts))
    response, notes = model.solve_tightly(scale)
    if scale.requires_grad:
        notes += _corner_contacts(domain, response, scale, cell.pick(contacts))
    response = response.map(Tensor.detach)
    del scale, contacts
    unmet = [
        *_unmet_volume(domain, volume),
        *_unmet_formulation(domain.formulation, response, run),
        *_unmet_feature_size(domain, solid),
    ]
    notes += [*unmet, *_separate_pieces(domain, solid)]
    if domain.recipe.staged and converged:
        notes += _still_grey(domain, density, volume)
    smooth = run.smooth or smooth_check.checked(domain, solid)
    notes += smooth_check.notes_on(response, smooth)
    smooth = Response() if isinstance(smooth, str) else smooth.to(density.device)
    for message in unmet:
        warnings.warn(message, DesignWarning, stacklevel=3)
    assert response.stiffness is not None
    return Design(
        cell.whole(density),
        cell.whole(solid),
        response.stiffness,
        run.history,
        run.steps,
        converged,
        tuple(notes),
        not unmet,
        run.origin,
        domain.problem.settings,
        response.conductivity,
        cell.count(solid),
        smooth.stiffness,
        smooth.conductivity,
    )


def _unmet_volume(domain: DesignDomain, volume: float) -> Iterator[str]:
    requested = domain.problem.volume
    # OC treats the volume as an equality, and MMA as an upper limit.
    too_low = not domain.uses_mma and volume < (1 - _VOLUME_TOLERANCE) * requested
    if too_low or volume > (1 + _VOLUME_TOLERANCE) * requested:
        yield (
            f"the volume is unmet: the last density has {volume:.4g}, not {requested:g}, so the "
            "binary design is not the one that was optimized; allow more steps"
        )


def _unmet_formulation(formulation: Formulation, response: Response, run: Run) -> Iterator[str]:
    # A user's objective may count its calls, so its last value is used here.
    built_in = formulation.one_piece or formulation.target
    if not built_in:
        formulation = copy.copy(formulation)
        formulation.objective = negative_trace
    found = evaluate(formulation, [response], len(run.steps) - 1)
    objective = found.objective if built_in else run.history[-1]
    remedy = "allow more steps, volume or resolution, or ask for less"
    if not math.isfinite(objective):
        yield f"the objective of the binary design is {objective}; {remedy}"
    elif formulation.target and (error := math.sqrt(objective)) > TARGET_TOLERANCE:
        yield f"the target is unmet: the design is off by {error:.1%} of its norm; {remedy}"
    for name in formulation.constraints:
        rows = [each == name for each in found.names]
        values = found.values[rows]
        if not ((values <= 0) | (values <= 1e-5 * found.scales[rows])).all():
            yield f"{name} is unmet: it is {values.max():.3g}, which is not at most 0; {remedy}"


def _unmet_feature_size(domain: DesignDomain, solid: Tensor) -> Iterator[str]:
    """Roll a ball inside the solid. Voxels that it does not come within a voxel of are too thin."""
    if (size := domain.recipe.min_feature) is None:
        return
    cell, radius = domain.cell, (size - 1) / 2
    centres = domain.local_mean((~solid).float(), radius + 0.01, torch.ones_like) == 0
    reached = domain.local_mean(centres.float(), radius + 1.51, torch.ones_like) > 0
    thin = cell.count(solid & ~reached & domain.free)
    if thin > _THIN_TOLERANCE * (total := cell.count(solid)):
        yield (
            f"min_feature is unmet: {thin / total:.0%} of the solid is thinner than {size:g} "
            "voxels; allow more steps, volume or resolution"
        )


def _separate_pieces(domain: DesignDomain, solid: Tensor) -> Iterator[str]:
    found = repair.pieces(domain.cell, domain.cell.spread(solid))
    if (number := found.copies.sum()) > 1:
        share = 1 - (found.sizes / found.copies).max() / found.sizes.sum()
        yield f"the solid is in {number} pieces: about {share:.2%} of it is not in the largest"


def _corner_contacts(
    domain: DesignDomain, response: Response, scale: Tensor, contacts: Tensor
) -> Iterator[str]:
    diagonal = torch.cat([each.diagonal() for each in response.solved.values()])
    energies = domain.gradient(diagonal[diagonal > 0].log().sum(), scale) * domain.cell.pick(scale)
    own, total = domain.cell.mean(torch.stack([energies * contacts, energies])).tolist()
    yield from note_on_contacts(own, total, "the staged recipe fills them where it may")


def _still_grey(domain: DesignDomain, density: Tensor, volume: float) -> Iterator[str]:
    if domain.cell.mean(4 * density * (1 - density)).item() / max(volume, 1e-9) > _GREY_TOLERANCE:
        yield (
            "the last density is still grey, so the binary design may be much worse than it: the "
            "objective has no use for all of the volume. Lower that, or state a target"
        )

"""The end of a search: solve the binary design tightly, and check it against the requirements."""

from __future__ import annotations

import dataclasses
import warnings

from torch import Tensor

from ...physics._response import Response
from ..result import Design, DesignWarning
from . import binary_step, checks, repair, smooth_check
from .multistart import Multistart


def finish(search: Multistart) -> Design:
    """The result of a finished search. Each unmet requirement gives a note and a warning."""
    domain, stage, (run,) = search.domain, search.stage, search.state.done
    cell, converged = domain.cell, search.state.converged
    domain.release()  # ranking the voxels needs the memory
    density = domain.last_density(run.variables, stage, run.channels)
    volume = [step.volume for step in run.steps if step.stage != "binary"][-1]
    if stage.binary:
        solid = run.memory["solid"]
    elif domain.recipe.staged:
        solid = binary_step.binarized(domain, stage, run).solid
    else:
        solid = repair.densest(domain, density, domain.budget(volume if domain.uses_mma else 1))
    model = domain.new_model(("stiffness", *domain.formulation.quantities))  # C is always reported
    contacts = repair.in_corner_contact(cell, cell.spread(solid))
    scale = cell.spread(solid.to(density)).requires_grad_(cell.anywhere(contacts))
    response, notes = model.solve_tightly(scale)
    if scale.requires_grad:
        notes += checks.corner_contacts(domain, response, scale, cell.pick(contacts))
    response = response.map(Tensor.detach)
    seen = dataclasses.replace(response, cell=domain.problem.source_of(scale, domain.shape))
    del scale, contacts
    unmet = [
        *checks.unmet_volume(domain, volume),
        *checks.unmet_formulation(domain.formulation, seen, run),
        *checks.unmet_feature_size(domain, solid),
        *checks.unmet_drain(domain, solid),
    ]
    notes += [*unmet, *checks.separate_pieces(domain, solid), *checks.cavities(domain, solid)]
    notes += checks.too_coarse(domain)
    if domain.recipe.staged and converged:
        notes += checks.still_grey(domain, density, volume)
    smooth = run.smooth or smooth_check.checked(domain, solid)
    notes += smooth_check.notes_on(response, smooth)
    if not isinstance(smooth, str):
        notes += checks.weaker_when_smooth(domain, seen, smooth)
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
        smooth.strength,
    )

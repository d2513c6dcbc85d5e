"""The notes on a finished design: what it leaves unmet, and what else to know of it."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ...geometry._corner_contacts import note_on_contacts
from ...physics._response import Response
from ..targets import TARGET_TOLERANCE
from . import repair
from .domain import DesignDomain
from .evaluation import evaluate, negative_trace
from .formulation import Formulation
from .state import Run

#: The volume is unmet if the mean of the last density is off by more than this fraction of it.
_VOLUME_TOLERANCE = 0.02
#: The fraction of a solid that may be thinner than ``min_feature``. Its corners always are.
_THIN_TOLERANCE = 0.02
#: A converged density gets a note if the mean of 4 rho (1 - rho) exceeds this times its volume.
_GREY_TOLERANCE = 0.35
#: A note says if the smooth solid is weaker than its voxels by more than this share.
_STRENGTH_TOLERANCE = 0.1
#: Walls need this many voxels across; ``python -m benchmarks volumes`` measures that.
_WALL = 2


def unmet_volume(domain: DesignDomain, volume: float) -> Iterator[str]:
    requested = domain.problem.volume
    # OC treats the volume as an equality, and MMA as an upper limit.
    too_low = not domain.uses_mma and volume < (1 - _VOLUME_TOLERANCE) * requested
    if too_low or volume > (1 + _VOLUME_TOLERANCE) * requested:
        yield (
            f"the volume is unmet: the last density has {volume:.4g}, not {requested:g}, so the "
            "binary design is not the one that was optimized; allow more steps"
        )


def unmet_formulation(formulation: Formulation, response: Response, run: Run) -> Iterator[str]:
    # A user's objective may count its calls, so its last value is used here.
    built_in = formulation.built_in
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


def unmet_feature_size(domain: DesignDomain, solid: Tensor) -> Iterator[str]:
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


def unmet_drain(domain: DesignDomain, solid: Tensor) -> Iterator[str]:
    if domain.drain and not domain.drain.is_drained(solid):
        yield (
            f"drain is unmet: a ball {domain.problem.drain:g} voxels across cannot reach every "
            "pore; leave it a way through the passive regions, or ask for a smaller one"
        )


def cavities(domain: DesignDomain, solid: Tensor) -> Iterator[str]:
    void = repair.pieces(domain.cell, domain.cell.spread(~solid))
    closed = ~void.spans.any(1)
    if number := int(void.copies[closed].sum()):
        diameter = max(2, 2 * round(max(domain.shape) / 24))
        remedy = f"; drain={diameter} keeps all pores open to a ball that many voxels across"
        yield (
            f"the design has {number} closed {'cavity' if number == 1 else 'cavities'}, which "
            f"would trap powder or resin{remedy * (domain.drain is None)}"
        )


def too_coarse(domain: DesignDomain) -> Iterator[str]:
    """The best designs are made of walls. A grid that is too coarse for those gives struts."""
    walls, volume = domain.formulation.walls, domain.problem.volume
    if domain.recipe.min_feature:  # that asks for struts
        return
    if walls and volume < 0.5 and (needed := _WALL * walls / volume) > max(domain.shape):
        yield (
            f"the grid is coarse for a volume of {volume:g}: the walls of the best design would be "
            f"under {_WALL:g} voxels thick, so this one may be far weaker; try "
            f"resolution={8 * math.ceil(needed / 8)}"
        )


def separate_pieces(domain: DesignDomain, solid: Tensor) -> Iterator[str]:
    found = repair.pieces(domain.cell, domain.cell.spread(solid))
    if (number := found.copies.sum()) > 1:
        share = 1 - (found.sizes / found.copies).max() / found.sizes.sum()
        yield f"the solid is in {number} pieces: about {share:.2%} of it is not in the largest"


def corner_contacts(
    domain: DesignDomain, response: Response, scale: Tensor, contacts: Tensor
) -> Iterator[str]:
    diagonal = torch.cat([each.diagonal() for each in response.solved.values()])
    energies = domain.gradient(diagonal[diagonal > 0].log().sum(), scale) * domain.cell.pick(scale)
    own, total = domain.cell.mean(torch.stack([energies * contacts, energies])).tolist()
    yield from note_on_contacts(own, total, "the staged recipe fills them where it may")


def weaker_when_smooth(domain: DesignDomain, voxels: Response, smooth: Response) -> Iterator[str]:
    """Voxels miss much of the stress in a hinge or at a sharp notch."""
    if (strength := domain.formulation.strength) is None:
        return
    with torch.no_grad():
        own, true = (strength(replace(x, cell=x.cell.cell(None))).item() for x in (voxels, smooth))
    if true < (1 - _STRENGTH_TOLERANCE) * own:
        yield (
            f"the smooth surface has the strength {true:.3g} in place of {own:.3g}: its peak "
            "stress lies in features of a few voxels; go by the smooth one"
        )


def still_grey(domain: DesignDomain, density: Tensor, volume: float) -> Iterator[str]:
    if domain.cell.mean(4 * density * (1 - density)).item() / max(volume, 1e-9) > _GREY_TOLERANCE:
        yield (
            "the last density is still grey, so the binary design may be much worse than it: the "
            "objective has no use for all of the volume. Lower that, or state a target"
        )

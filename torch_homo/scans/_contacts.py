"""How much of a scan's result rests on voxels that touch only at an edge or a corner."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._core.boundaries import MIRROR, PERIODIC
from .._distributed.slabs import Slabs
from ..geometry._corner_contacts import in_contact, note_on_contacts


def notes(
    weights: Tensor,
    field: Tensor,
    table: Tensor,
    solved: tuple[Any, ...],
    slabs: Slabs,
    option: str,
) -> Iterator[str]:
    """``solved`` is what an :data:`_autograd.Solve` has made of the ``field`` of these weights."""
    padded = slabs.padded(weights.any(0), 1, PERIODIC)
    contacts = in_contact(padded, (MIRROR, PERIODIC, PERIODIC))[1:-1]
    result, derivatives, *saved = solved
    if not slabs.ranks.any(bool(contacts.any())):
        return
    # Each voxel's share of each diagonal entry is its field times that entry's relative gradient.
    factors, diagonal = torch.zeros_like(result), result.diagonal()
    factors.diagonal().copy_((1 / diagonal).where(diagonal > 0, 0))
    energies = derivatives.gradient(0, factors, field, table, *saved).mul_(field)
    sums = torch.stack([energies[:, contacts].sum(), energies.sum()])
    own, total = slabs.ranks.sum(sums).tolist()
    yield from note_on_contacts(own, total, f"{option} leaves them out")

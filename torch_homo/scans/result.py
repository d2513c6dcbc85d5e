"""What solving a scan gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class ScanResult:
    """The effective tensors of a :class:`Scan`, on the CPU. Those not solved for are None.

    Attributes:
        notes: the scan's notes, followed by the solver's, such as a direction without stiffness.
        stiffness: C, ``[6, 6]``, in the order xx, yy, zz, yz, xz, xy with engineering shear.
        conductivity: ``[3, 3]``.
        expansion: ``[3, 3]``, the free strain for a unit rise in temperature.
        formation_factor: ``[3]``: along x, y and z, the conductor's own conductivity over the
            cell's. It is None unless the cell has one isotropic conductor, and insulates elsewhere.
        tortuosity: ``[3]``: that factor times the conductor's share of the volume.
        coarser: with ``estimate_error``, the results of two scans of half the resolution.
    """

    notes: tuple[str, ...]
    stiffness: Tensor | None = None
    conductivity: Tensor | None = None
    expansion: Tensor | None = None
    formation_factor: Tensor | None = None
    tortuosity: Tensor | None = None
    coarser: tuple[ScanResult, ...] = field(default=(), repr=False)

    def error_of(self, quantity: Callable[[ScanResult], Tensor]) -> Tensor:
        """About how far a quantity is off through the scan's resolution, in its own unit.

        The error falls like the voxel's size, so it is about the change that doubling this makes.

        Example:
            >>> result.error_of(lambda each: th.young_modulus(each.stiffness, "x"))
        """
        if not self.coarser:
            raise ValueError("this result has no estimate of its error; pass estimate_error=True")
        changes = torch.stack([quantity(each) for each in self.coarser]) - quantity(self)
        return changes.abs().amax(0)


def transport_of(conductivity: Tensor, own: object, share: float) -> dict[str, Tensor]:
    """The formation factor and the tortuosity, if the conductor's ``own`` value is a number."""
    if not isinstance(own, float):
        return {}
    factor = own / conductivity.diagonal()
    return {"formation_factor": factor, "tortuosity": share * factor}

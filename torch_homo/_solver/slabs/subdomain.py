"""A rank's slab as the solver's domain, and the stiffness matrix on it."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._backend.stencil import by_system
from ..._core.boundaries import MIRROR
from ..medium import Medium
from ..multigrid.scheme import Scheme
from ..stiffness import Stiffness
from .layout import SlabLayout
from .scheme import SlabScheme


class Subdomain(SlabLayout):
    """The finest level's slab. All ranks must call its methods together."""

    buffer_planes = 9

    def stiffness(self, medium: Medium, scale: Tensor, cases: Sequence[int]) -> Stiffness:
        return _SlabStiffness(self, medium, scale, cases)

    def distribute(self, scheme: Scheme) -> Scheme:
        return SlabScheme(scheme, self.ranks)

    def stack(self, values: Tensor) -> Tensor:
        return self.ranks.stack(values)

    def join(self, values: Tensor) -> Tensor:
        shapes = [(length, *values.shape[1:]) for length in self.ranks.all_gather(len(values))]
        return torch.cat(self.ranks.all_to_all([values] * self.parts, shapes))

    def from_first(self, values: Tensor, rows: slice) -> Tensor:
        spans, own = self.ranks.all_gather([rows.start, rows.stop]), torch.empty_like(values[rows])
        sends = {rank: values[start:stop] for rank, (start, stop) in enumerate(spans)}
        self.ranks.exchange({} if self.ranks.rank else sends, {0: own})
        return own

    def together(self) -> contextlib.AbstractContextManager[None]:
        return self.ranks.together()

    def any(self, flag: bool) -> bool:
        return self.ranks.any(flag)

    def require(self, needed: float, device: torch.device, what: str, remedy: str) -> None:
        with self.ranks.together():
            super().require(needed * self.ranks.sharing(device), device, what, remedy)


class _SlabStiffness(Stiffness):
    """Refreshes the ghosts of its input, and leaves those of its output zero."""

    def __init__(
        self, layout: SlabLayout, medium: Medium, scale: Tensor, cases: Sequence[int]
    ) -> None:
        super().__init__(layout.stored, medium, scale, cases)
        self._layout, self._systems_per_case = layout, medium.law.systems_per_case

    def product(self, x: Tensor, out: Tensor, sums: Tensor, active: Tensor | None = None) -> None:
        layout = self._layout
        layout.refresh(x)
        super().product(x, out, sums, active)
        for ghost, force in zip(layout.ghosts(x), layout.ghosts(out), strict=True):
            rows = by_system(ghost * force, self._systems_per_case).sum(-1)
            sums -= rows.to(sums.device).double().sum((2, 3, 4))
            force.zero_()
        layout.add_up(sums)

    def residual(self, u: Tensor | None, out: Tensor, sums: Tensor) -> None:
        layout = self._layout
        if u is not None:
            layout.refresh(u)
        super().residual(u, out, sums)
        if below := layout.elements.start:  # the energy of the ghost elements is another rank's
            theirs, scale = torch.empty_like(sums), self.scale[..., :below, :, :].contiguous()
            corners = None if u is None else u[:, :, : below + 1]
            unused = out.new_empty(out[:, :, : below + 1].shape)
            boundary = (MIRROR, *self.boundary[1:])
            self.ops.force(scale, corners, unused, theirs, boundary, self.cases, *self.element)
            sums -= theirs
        # The force on a ghost is so much larger than a residual that subtracting its square would
        # leave only rounding errors. So sum the squares again, by an update with step length 0.
        layout.clear_ghosts(out)
        zero, squares = sums.new_zeros(2, *sums.shape[:2])
        self.ops.advance(None, out, out, out, squares, zero, zero, None)
        sums[..., 0] = squares
        layout.add_up(sums)

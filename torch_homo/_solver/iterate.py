"""Where CG's solution and search direction live: on the device, or in host memory."""

from __future__ import annotations

import torch
from torch import Tensor

from .._backend import stencil
from .._core import memory
from .multigrid.levels import ElementLevel
from .options import Offload

HOST = torch.device("cpu")


class Iterate:
    """Both are on the device. If the solution's home is on the host, it is copied in and out."""

    def __init__(self, fine: ElementLevel, visiting: bool) -> None:
        self.fine, like = fine, fine.b
        self.direction = memory.empty(like.shape, like.dtype, like.device)
        self._visitor = memory.empty(like.shape, like.dtype, like.device) if visiting else None

    def open(self, home: Tensor, warm: bool) -> None:
        """Start from the displacements ``home``, or from zero."""
        self.u = home if self._visitor is None else self._visitor
        if not warm:
            self.u.zero_()
        elif self.u is not home:
            self.u.copy_(home)

    def close(self, home: Tensor) -> None:
        if self.u is not home:
            home.copy_(self.u)
        del self.u

    def solution(self) -> Tensor:
        """``u`` on the device, until the next cycle."""
        return self.u

    def turn(self, beta: Tensor | None) -> tuple[Tensor, Tensor]:
        """The cycle's result plus ``beta`` times the last direction; and a free vector."""
        if beta is None:
            self.direction, self.fine.x = self.fine.x, self.direction
        else:
            self.fine.ops.redirect(self.direction, self.fine.x, beta)
        return self.direction, self.fine.spare

    def advance(self, p: Tensor, q: Tensor, alpha: Tensor, rr: Tensor) -> None:
        """``u += alpha p`` and ``r -= alpha q``."""
        self.fine.advance(self.u, p, q, alpha, rr)


class HostIterate(Iterate):
    """Both are on the host, so the device holds only the cycle's three vectors.

    The direction visits the device between two cycles, when one of those is free.
    """

    def __init__(self, fine: ElementLevel) -> None:
        self.fine, like = fine, fine.b
        self.direction = torch.empty(
            like.shape, dtype=like.dtype, device=HOST, pin_memory=like.is_cuda
        )
        self._visitor = None

    def solution(self) -> Tensor:
        return self.fine.x.copy_(self.u)

    def turn(self, beta: Tensor | None) -> tuple[Tensor, Tensor]:
        fine = self.fine
        if beta is None:
            return fine.x, fine.spare
        fine.ops.redirect(fine.spare.copy_(self.direction), fine.x, beta)
        return fine.spare, fine.x

    def advance(self, p: Tensor, q: Tensor, alpha: Tensor, rr: Tensor) -> None:
        self.fine.advance(None, p, q, alpha, rr)
        u, p = (
            stencil.by_system(v, self.fine.medium.parts) for v in (self.u, self.direction.copy_(p))
        )
        u.addcmul_(p, alpha.cpu().to(p.dtype)[..., None, None, None, None])


def iterate_for(fine: ElementLevel, offload: Offload) -> Iterate:
    return HostIterate(fine) if offload == "directions" else Iterate(fine, offload == "solutions")

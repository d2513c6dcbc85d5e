"""CG's vectors and their updates. The solution and the direction may live in host memory."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .._backend.stencil import by_system, step_lengths
from .._core import memory
from .._core.arrays import wide_device
from .._core.boundaries import vector_shape
from .domain import Domain
from .medium import Medium


class Ratio(NamedTuple):
    """One of CG's coefficients, as two dot products that the kernels divide."""

    top: Tensor
    bottom: Tensor
    active: Tensor

    def values(self) -> Tensor:
        """The coefficient of each system; 0 for one that has finished or broken down."""
        return step_lengths(self.top, self.bottom).mul_(self.active)


class Vectors:
    """The work vectors for ``systems = (cells, cases)``, with the dtype and device of ``like``.

    Attributes:
        u: the solution, between :meth:`open` and :meth:`close`.
        r, z, spare: the residual, the preconditioned residual, and a free vector.
        direction: the last search direction.
        sums: r . z, p . K p and r . r of each system, which the host fetches together. There
            are two such sets, so that a step can use those of the step before.
        active: a byte for each system, which is 0 once it has converged.
    """

    #: How many of the vectors take memory on the device, and how many on the host.
    on_device, on_host = 4, 0

    def __init__(
        self, domain: Domain, medium: Medium, systems: tuple[int, int], like: Tensor
    ) -> None:
        self._domain, self._ops = domain, medium.ops(like.device)
        self._systems_per_case = medium.law.systems_per_case
        shape = (*systems, *vector_shape(domain.stored.shape, domain.stored.boundary))
        self.r, self.z, self.spare, *self._others = (
            memory.empty(shape, like.dtype, like.device) for _ in range(self.on_device)
        )
        self.direction = self._new_direction()
        self._allocate_scalars(systems[0], systems[1] * self._systems_per_case)

    def _allocate_scalars(self, *shape: int) -> None:
        device = wide_device(self.r.device)
        self.sums = torch.zeros((2, 3, *shape), dtype=torch.float64, device=device)
        self.active = torch.ones(shape, dtype=torch.uint8, device=device)
        self._uploaded = np.ones(shape, np.uint8)

    def activate(self, systems: NDArray[np.bool_]) -> bool:
        """Set :attr:`active`, and say whether any system is."""
        if (going := bool(systems.any())) and (systems != self._uploaded).any():
            self._uploaded = systems.astype(np.uint8)
            self.active.copy_(torch.from_numpy(self._uploaded), non_blocking=True)
        return going

    def _new_direction(self) -> Tensor:
        return self._others.pop()

    def open(self, u: Tensor, warm: bool) -> None:
        """Begin a solve into ``u``, starting from its values if ``warm`` and else from zero."""
        self.u = u if warm else u.zero_()

    def close(self, u: Tensor) -> None:
        """End the solve, and leave its result in ``u``."""
        del self.u

    def solution(self) -> Tensor:
        """``u`` on the device. It is valid until the preconditioner next runs."""
        return self.u

    def zero_solution(self, cell: int, system: int) -> None:
        by_system(self.u, self._systems_per_case)[cell, system].zero_()

    def update_direction(self, beta: Ratio | None) -> tuple[Tensor, Tensor]:
        """The new direction ``p = z + beta p``, or ``z`` without a beta; and a vector for K p."""
        if beta is None:
            self.direction, self.z = self.z, self.direction
        else:
            self._redirect(self.direction, self.z, beta)
        return self.direction, self.spare

    def _redirect(self, p: Tensor, z: Tensor, beta: Ratio) -> None:
        self._ops.redirect(p, z, *beta)

    def advance(self, p: Tensor, q: Tensor, alpha: Ratio, rr: Tensor) -> None:
        """``u += alpha p``, ``r -= alpha q`` and ``rr = r . r``."""
        self._ops.advance(self.u, self.r, p, q, rr, *alpha)
        self._domain.add_up(rr)


class StagedVectors(Vectors):
    """The solutions are kept on the host, and those being solved for are copied to the device."""

    on_device = 5

    def open(self, u: Tensor, warm: bool) -> None:
        (copy,) = self._others
        self.u = copy.copy_(u) if warm else copy.zero_()

    def close(self, u: Tensor) -> None:
        u.copy_(self.u)
        del self.u


class HostVectors(Vectors):
    """The solution and the direction stay on the host.

    The direction is copied to the device for each product, when ``z`` or ``spare`` is free.
    """

    on_device, on_host = 3, 1

    def _new_direction(self) -> Tensor:
        r = self.r
        return torch.empty(r.shape, dtype=r.dtype, device="cpu", pin_memory=r.is_cuda)

    def solution(self) -> Tensor:
        return self.z.copy_(self.u)

    def update_direction(self, beta: Ratio | None) -> tuple[Tensor, Tensor]:
        if beta is None:
            return self.z, self.spare
        self._redirect(self.spare.copy_(self.direction), self.z, beta)
        return self.spare, self.z

    def advance(self, p: Tensor, q: Tensor, alpha: Ratio, rr: Tensor) -> None:
        self._ops.advance(None, self.r, p, q, rr, *alpha)
        self._domain.add_up(rr)
        u, p = (by_system(v, self._systems_per_case) for v in (self.u, self.direction.copy_(p)))
        lengths = alpha.values().cpu()
        for cell, system in lengths.nonzero().tolist():  # a skipped system's direction may be unset
            u[cell, system].add_(p[cell, system], alpha=lengths[cell, system].item())


#: The vectors for each value of ``Solver.offload``.
BY_OFFLOAD = {"none": Vectors, "solutions": StagedVectors, "directions": HostVectors}

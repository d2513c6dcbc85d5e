"""The solver's options."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import torch

from .._core import arguments

Offload = Literal["none", "solutions", "directions"]

#: The memory plans, from the fastest to the leanest on the device.
OFFLOADS: tuple[Offload, ...] = ("none", "solutions", "directions")

_CHOICES: dict[str, tuple[object, ...]] = {
    "smoother": ("chebyshev", "gauss-seidel"),
    "coarsening": ("average", "galerkin"),
    "stencil_dtype": (None, torch.float16, torch.float32, torch.float64),
    "coarsest": ("smooth", "direct"),
    "offload": ("auto", *OFFLOADS),
}


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Options of the multigrid-preconditioned conjugate gradients. None of them changes C.

    Args:
        max_iterations: CG steps allowed for one load case before :class:`ConvergenceError`.
        accuracy: with ``tol=None``, the relative error allowed in each diagonal entry of C.
            ``None`` is 1e-4 in float32 and 1e-8 in float64 (1e-14 when a gradient is wanted).
        promote: finish a float32 solve in float64 if it stalls, or if a very soft phase may
            carry the load.
        smoother: Chebyshev-weighted Jacobi steps, or one sweep of eight-colour block Gauss-Seidel
            before and after the coarse correction. Galerkin levels always use the latter.
        degree: Jacobi steps before and after the coarse correction, on the finest level.
        coarse_degree: the most Jacobi steps on a coarser level; the second level takes at most 3.
        coarsening: with ``"average"``, a coarse level is the fine operator on the averaged field.
            With ``"galerkin"``, it stores the stencils of R K P.
        stencil_dtype: the dtype in which Galerkin stencils are stored, if narrower than the
            field's.
        skip_above: a Galerkin hierarchy goes from the first level straight to the third when the
            second would have more elements than this.
        coarsest: with ``"smooth"``, the coarsest grid has 2^3 elements and is only smoothed. With
            ``"direct"``, it has about 4^3 and is solved directly, with its null space removed.
        plain_cycles: this many first steps are plain V-cycles with a line search; CG takes over if
            they have not converged.
        offload: what is kept in host memory. ``"solutions"``: the displacements, except the load
            case being solved. ``"directions"``: all displacements, and CG's search direction.
            ``"auto"`` takes the first plan that fits the device, starting with ``"none"``.
    """

    max_iterations: int = 5000
    accuracy: float | None = None
    promote: bool = True
    smoother: Literal["chebyshev", "gauss-seidel"] = "chebyshev"
    degree: int = 2
    coarse_degree: int = 6
    coarsening: Literal["average", "galerkin"] = "average"
    stencil_dtype: torch.dtype | None = None
    skip_above: int = 128**3
    coarsest: Literal["smooth", "direct"] = "smooth"
    plain_cycles: int = 0
    offload: Literal["auto"] | Offload = "auto"

    def __post_init__(self) -> None:
        for name, least in (("max_iterations", 1), ("skip_above", 0), ("plain_cycles", 0)):
            arguments.whole_number(getattr(self, name), name, least)
        for name in ("degree", "coarse_degree"):
            if arguments.whole_number(getattr(self, name), name, 2) > 8:
                raise ValueError(f"{name} must be at most 8, not {getattr(self, name)}")
        if self.accuracy is not None and arguments.positive(self.accuracy, "accuracy") >= 1:
            raise ValueError(
                f"accuracy is a relative error and must be below 1, not {self.accuracy}"
            )
        for name, choices in _CHOICES.items():
            arguments.one_of(getattr(self, name), name, choices)

    @classmethod
    def paper(cls, **changes: Any) -> Solver:
        """The paper's scheme: V(1,1) cycles of Gauss-Seidel on float16 Galerkin stencils.

        Keyword arguments change any option.
        """
        scheme = cls(smoother="gauss-seidel", coarsening="galerkin", coarsest="direct")
        return replace(replace(scheme, stencil_dtype=torch.float16, plain_cycles=50), **changes)

    def stencil_type(self, dtype: torch.dtype) -> torch.dtype:
        """The type of stored stencils under vectors of type ``dtype``."""
        return min(dtype, self.stencil_dtype or dtype, key=lambda each: each.itemsize)

"""Base materials, and their conversion to the table of constants that a solve takes.

A constant may be a tensor that requires a gradient. The material then holds that tensor itself, so
it follows an optimizer's steps, and every solve checks its value again.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._backend.laws import ANISOTROPIC, CONDUCTOR, LAME, MOST_LAMBDA, Law
from ._core.arguments import Field, checked, positive, real
from ._core.transforms import NO_MAPPED_CONSTANTS

#: A float, or a tensor of one number that gets a gradient.
Constant: TypeAlias = Any


@dataclass(frozen=True)
class Isotropic:
    """A linear elastic isotropic material. C comes out in the unit of ``young``."""

    young: Constant = 1.0
    poisson: Constant = 0.3

    def __post_init__(self) -> None:
        _check_constant(self, "young", "young (Young's modulus)", above_zero=True)
        poisson = _check_constant(self, "poisson", "poisson (Poisson's ratio)")
        if poisson is not None and not -1 < poisson < 0.5:
            raise ValueError(
                f"poisson (Poisson's ratio) must lie strictly between -1 and 0.5, not {poisson:g}"
                + "; take 0.4999 for a rubber, or Fluid(bulk) for a liquid" * (poisson == 0.5)
            )

    @property
    def shear(self) -> Constant:
        """The shear modulus, Lame's mu."""
        return self.lame[1]

    @property
    def bulk(self) -> Constant:
        """The bulk modulus."""
        return self.young / (3 * (1 - 2 * self.poisson))

    @property
    def lame(self) -> tuple[Constant, Constant]:
        """Lame's (lambda, mu)."""
        return _lame(self.young, self.poisson)

    def matrix(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """The 6 x 6 stiffness, in Voigt order with engineering shear."""
        return _isotropic_matrix(*_lame(_on_host(self.young), _on_host(self.poisson))).to(dtype)


@dataclass(frozen=True)
class Fluid:
    """A pore fluid at rest: it has a ``bulk`` modulus, and no shear modulus.

    No fluid leaves the cell, and its pressure is even within each connected pore.
    """

    bulk: Constant

    def __post_init__(self) -> None:
        _check_constant(self, "bulk", "bulk (the bulk modulus)", above_zero=True)

    def matrix(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """The 6 x 6 stiffness, in Voigt order."""
        return _isotropic_matrix(_on_host(self.bulk), 0.0).to(dtype)


@dataclass(frozen=True, eq=False)
class Anisotropic:
    """Any linear elastic material: ``C`` is 6 x 6, in Voigt order with engineering shear."""

    C: Any

    def __post_init__(self) -> None:
        matrix = _symmetric(self.C, 6, "C")
        _require_definite(matrix, "C must be positive definite: every strain must take energy")
        if not _is_variable(self.C):
            object.__setattr__(self, "C", matrix)

    def matrix(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """The 6 x 6 stiffness."""
        matrix = _on_host(self.C)
        return ((matrix + matrix.T) / 2).to(dtype)


@dataclass(frozen=True, kw_only=True)
class Orthotropic:
    """A material with mirror planes normal to x, y and z, by its engineering constants.

    ``poisson_xy`` is the contraction along y over the stretch along x, under a pull along x.
    """

    young_x: Constant
    young_y: Constant
    young_z: Constant
    poisson_yz: Constant
    poisson_xz: Constant
    poisson_xy: Constant
    shear_yz: Constant
    shear_xz: Constant
    shear_xy: Constant

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check_constant(self, field.name, field.name, above_zero="poisson" not in field.name)
        _require_definite(
            self._compliance(),
            "these constants are not positive definite: the Poisson's ratios are too large for the "
            "Young's moduli; poisson_xy must be that of a pull along x, and so on",
        )

    def matrix(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """The 6 x 6 stiffness, in Voigt order with engineering shear."""
        matrix: Tensor = torch.linalg.inv(self._compliance())
        return ((matrix + matrix.T) / 2).to(dtype)

    def _compliance(self) -> Tensor:
        x, y, z, yz, xz, xy, *shears = (_on_host(value) for _, value in _parts(self))
        rows = [1 / x, -xy / x, -xz / x, -xy / x, 1 / y, -yz / y, -xz / x, -yz / y, 1 / z]
        return torch.block_diag(torch.stack(rows).view(3, 3), torch.diag(1 / torch.stack(shears)))  # type: ignore[no-any-return]


Material: TypeAlias = Isotropic | Anisotropic | Orthotropic | Fluid
#: One material, or one for each phase, where None is void.
Materials: TypeAlias = Material | Sequence[Material | None]
#: A number or a symmetric 3 x 3 array, or one of those for each phase.
Coefficients: TypeAlias = float | Field | Sequence[Any]

_MATERIALS = (Isotropic, Anisotropic, Orthotropic, Fluid)


class Constants(NamedTuple):
    """The materials of a solve.

    Attributes:
        table: ``[phase, constant]`` in float64 on the host; it carries the constants' gradients.
        has_phase_axis: whether the materials came as a list, so that fields have a phase dimension.
        deviations: this many last rows are no materials; see ``_solver/medium.py``.
    """

    law: Law
    table: Tensor
    has_phase_axis: bool
    deviations: int = 0


def _is_list(described: object) -> bool:
    """Whether a user's argument describes several phases, rather than one material."""
    if isinstance(described, (Tensor, np.ndarray)):
        return described.ndim in (1, 3)
    return isinstance(described, (list, tuple, torch.nn.ParameterList))


def stiffness_constants(material: Materials) -> Constants:
    """The constants of Lame's law if all phases are isotropic, and else of the anisotropic one."""
    phases = _solids(material)
    if all(each is None or isinstance(each, Isotropic | Fluid) for each in phases):
        law, rows = LAME, [_lame_constants(each) for each in phases]
    else:
        law, rows = ANISOTROPIC, [_anisotropic_constants(each) for each in phases]
    return Constants(law, torch.stack(rows), _is_list(material))


def conductivity_constants(material: Coefficients) -> Constants:
    """The upper triangle of each phase's conductivity."""
    rows = []
    for value in _listed(material, "conductivity"):
        matrix = _coefficient(value, "conductivity")
        message = "a conductivity must be positive, or positive definite, or 0 for an insulator"
        _require_definite(matrix + (matrix == 0).all() * _identity(3), message)
        rows.append(_upper(matrix))
    return Constants(CONDUCTOR, torch.stack(rows), _is_list(material))


def thermoelastic_constants(material: Materials, expansion: Coefficients) -> Constants:
    """:func:`stiffness_constants`, with each phase's thermal stress C alpha as six more columns."""
    phases, coefficients = _solids(material), _listed(expansion, "expansion")
    if len(phases) != len(coefficients):
        raise ValueError(
            f"expansion must have a coefficient for each of the {len(phases)} materials, "
            f"but it has {len(coefficients)}"
        )
    stresses = []
    for phase, value in zip(phases, coefficients, strict=True):
        alpha = _coefficient(value, "expansion")
        strain = torch.cat([alpha.diagonal(), 2 * alpha[[1, 0, 0], [2, 2, 1]]])
        stresses.append(_zeros(6) if phase is None else (phase.matrix() * strain).sum(1))
    elastic = stiffness_constants(material)
    return elastic._replace(table=torch.cat([elastic.table, torch.stack(stresses)], 1))


def matrices_of(law: Law, table: Tensor) -> Tensor:
    """``[phase, component, component]``: the matrices of a table, with its gradient."""
    return (table[:, :, None, None] * torch.from_numpy(law.matrices(np.eye(law.constants)))).sum(1)


def parameters_in(described: Any, name: str) -> Iterator[tuple[str, torch.nn.Parameter]]:
    """The parameters within a material or a list, with names such as ``material_0_young``."""
    for key, part in _parts(described):
        if isinstance(part, torch.nn.Parameter):
            yield f"{name}_{key}", part
        yield from parameters_in(part, f"{name}_{key}")


def with_parameters(described: Any, name: str, parameters: Mapping[str, Any]) -> Any:
    """A material or a list, with the tensors that ``parameters`` has for its parameters' names."""
    if not (parts := _parts(described)):
        return parameters.get(name, described)
    new = {key: with_parameters(part, f"{name}_{key}", parameters) for key, part in parts}
    if all(new[key] is part for key, part in parts):
        return described
    return type(described)(**new) if isinstance(described, _MATERIALS) else list(new.values())


def _parts(described: Any) -> list[tuple[str, Any]]:
    if isinstance(described, _MATERIALS):
        return [(f.name, getattr(described, f.name)) for f in dataclasses.fields(described)]
    listed = isinstance(described, (list, tuple))
    return [(str(index), part) for index, part in enumerate(described)] if listed else []


def _listed(described: Any, name: str) -> list[Any]:
    if _is_list(described) and len(described) == 0:
        raise ValueError(f"the list for {name} is empty; give one for each phase")
    return list(described) if _is_list(described) else [described]


def _solids(material: Materials) -> list[Any]:
    phases = _listed(material, "material")
    for each in phases:
        if not (isinstance(each, _MATERIALS) or (each is None and _is_list(material))):
            raise TypeError(
                "material must be an Isotropic(young, poisson), an Orthotropic(...), an "
                f"Anisotropic(C), a Fluid(bulk) or a list of those, not {each!r}"
            )
    return phases


def _lame(young: Constant, poisson: Constant) -> tuple[Constant, Constant]:
    mu = young / (2 * (1 + poisson))
    return 2 * mu * poisson / (1 - 2 * poisson), mu


def _isotropic_matrix(lam: Tensor, mu: Constant) -> Tensor:
    matrix: Tensor = torch.block_diag(lam + 2 * mu * _identity(3), mu * _identity(3))
    return matrix


def _lame_constants(material: Isotropic | Fluid | None) -> Tensor:
    """Lambda without the excess bulk modulus, mu, and that excess."""
    if material is None:
        return _zeros(3)
    if isinstance(material, Fluid):
        return torch.cat([_zeros(2), _on_host(material.bulk)[None]])
    if isinstance(material.young, Tensor) or isinstance(material.poisson, Tensor):
        lam, mu = _lame(_on_host(material.young), _on_host(material.poisson))
        kept = torch.minimum(lam, MOST_LAMBDA * mu)
        return torch.stack([kept, mu, lam - kept])
    lam, mu = material.lame
    kept = min(lam, MOST_LAMBDA * mu)
    return torch.tensor([kept, mu, lam - kept], dtype=torch.float64, device="cpu")


def _anisotropic_constants(material: Material | None) -> Tensor:
    """The upper triangle of C without the excess bulk modulus, and that excess."""
    if not isinstance(material, Anisotropic | Orthotropic):
        lam, mu, excess = _lame_constants(material)
        return torch.cat([_upper(_isotropic_matrix(lam, mu)), excess[None]])
    C = material.matrix()
    # Taking away less than the Reuss bulk modulus leaves C positive definite.
    bulk = 1 / torch.linalg.inv_ex(C).inverse[:3, :3].sum()
    shear = (C.trace() + C[3:, 3:].trace() - C[:3, :3].sum() / 3) / 10
    excess = (bulk - (MOST_LAMBDA + 2 / 3) * shear).clamp(min=0)
    return torch.cat([_upper(C - _isotropic_matrix(excess, 0.0)), excess[None]])


def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")


def _zeros(size: int) -> Tensor:
    return torch.zeros(size, dtype=torch.float64, device="cpu")


def _upper(matrix: Tensor) -> Tensor:
    return torch.cat([matrix[i, i:] for i in range(len(matrix))])


def _on_host(value: Any) -> Tensor:
    """A float64 tensor on the host, where the algebra of constants is done."""
    if isinstance(value, Tensor):
        return value.cpu().double()
    listed = value.tolist() if isinstance(value, np.ndarray) else value
    return torch.tensor(listed, dtype=torch.float64, device="cpu")


def _is_variable(value: object) -> bool:
    """Whether ``value`` is a tensor that a derivative may be taken by."""
    return isinstance(value, Tensor) and (
        torch.compiler.is_compiling()
        or value.requires_grad
        or isinstance(value, torch.nn.Parameter)
        or forward_ad.unpack_dual(value).tangent is not None
    )


def _check_constant(
    material: object, attribute: str, name: str, above_zero: bool = False
) -> float | None:
    """Check one constant and return its value, or None if only a compiled graph will know it."""
    value = getattr(material, attribute)
    if isinstance(value, Tensor) and value.ndim > 0:
        raise TypeError(f"{name} must be one number, but its shape is {tuple(value.shape)}")
    if isinstance(value, Tensor) and torch.compiler.is_compiling():
        return None
    number = (positive if above_zero else real)(_item(value), name)
    if not _is_variable(value):
        object.__setattr__(material, attribute, number)
    return number


def _item(value: Any) -> Any:
    if not isinstance(value, Tensor) or torch.compiler.is_compiling():
        return value
    try:
        return value.detach().item()
    except RuntimeError as error:
        if "vmap" not in str(error):
            raise
        raise NotImplementedError(NO_MAPPED_CONSTANTS) from error


def _coefficient(value: Any, name: str) -> Tensor:
    """A number, a 3 x 3 array or None (which is 0) as a 3 x 3 matrix."""
    if isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0:
        return _symmetric(value, 3, name)
    if not isinstance(value, Tensor):
        return (0.0 if value is None else real(value, name)) * _identity(3)
    return _symmetric(_on_host(value) * _identity(3), 3, name)


def _symmetric(value: Any, size: int, name: str) -> Tensor:
    """The symmetric part of a matrix that is symmetric up to rounding."""
    try:
        if isinstance(value, Tensor) and value.is_complex():
            raise TypeError("it is complex")
        matrix = _on_host(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a {size} x {size} array of real numbers: {error}"
        ) from error
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must be {'a number or ' * (size == 3)}a {size} x {size} array, but its shape "
            f"is {tuple(matrix.shape)}; a list stands for several phases"
        )
    values = matrix.detach()
    valid = values.isfinite().all() & ((values - values.T).abs().max() <= 1e-5 * values.abs().max())
    # As a factor of 1, the check cannot be dropped from a compiled graph, and needs no gradient.
    one = checked(_zeros(1) + 1, _item(valid), f"{name} must be finite and symmetric")
    return (matrix + matrix.T) * (one / 2)


def _require_definite(matrix: Tensor, message: str) -> None:
    """Raise unless the matrix is positive definite. In a compiled graph, the solve checks that."""
    if not torch.compiler.is_compiling():
        values = torch.linalg.eigvalsh(matrix.detach())
        if not _item(values[0] > 1e-14 * values[-1]):
            raise ValueError(message)

"""The arguments of :func:`optimize`: their checks, and their record in ``Design.settings``."""

from __future__ import annotations

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core import arguments
from ..._core.arguments import Field
from ..._distributed.dtensor import is_sharded
from ..._distributed.ranks import ALONE, Ranks
from ..._solver.options import Solver
from ..._solver.symmetry import orbits
from ...materials import Isotropic
from ...physics._settings import Settings
from .. import filters
from ..interpolation import voxel_budget
from ..optimizers import oc
from ..parametrizations import starts
from .cells import Source
from .formulation import Formulation
from .recipes import for_strength, recipe_of

#: The settings that are stored under the names of their attributes.
_OF_THE_RECIPE = ("move", "damping", "stop_threshold", "starts", "min_feature")
_OF_THE_PROBLEM = ("volume", "symmetry", "keep_solid", "keep_void", "start", "seed", "periods")
#: The settings that are stored only if they differ from these defaults. Older files have none.
LATER: dict[str, Any] = dict.fromkeys(("drain", "direction", "stress", "min_strength", "one_piece"))
LATER["yield_stress"] = 1


class Problem:
    """The checked arguments of :func:`optimize`, from a mapping that has them all by name.

    Most attributes are the argument of the same name. Fields among them are on the host.

    Attributes:
        shape: the resolution, as three numbers.
        materials: the solid's constants for each quantity of a ``Response``.
        settings: the arguments as JSON values. They tell whether a checkpoint is of this run.
    """

    def __init__(self, given: Mapping[str, Any], ranks: Ranks = ALONE) -> None:
        self.ranks, self.tol, self.solver = ranks, given["tol"], given["solver"]
        self.symmetry, self.dtype = given["symmetry"], given["dtype"]
        self.shape = arguments.grid_shape(given["resolution"], "resolution")
        orbits.check_shape(self.symmetry, self.shape)
        arguments.check_dtype(self.dtype)
        self.material = _checked_material(given["material"])
        conductivity = arguments.positive(given["conductivity"], "conductivity")
        self.materials: dict[str, Any] = {"stiffness": self.material, "conductivity": conductivity}
        if not ((callback := given["callback"]) is None or callable(callback)):
            raise TypeError(f"callback must be a function of a Snapshot, not {callback!r}")
        self.recipe = recipe_of(given)
        taps = filters.taps_of(*self.recipe.effective_filter)
        self._check_symmetry(taps, "kernel", "use weights of 0 or more")
        self.max_iterations = arguments.whole_number(given["max_iterations"], "max_iterations")
        self.formulation = Formulation(given, self.material.young, self.recipe.staged)
        if self.formulation.strength:
            self.recipe = for_strength(self.recipe, self.shape)
        self.volume = arguments.volume_fraction(given["volume"], oc.MIN_DENSITY)
        self.keep_solid = self._checked_region(given["keep_solid"], "keep_solid")
        self.keep_void = self._checked_region(given["keep_void"], "keep_void")
        self._check_passive_regions()
        self.yield_stress = float(given["yield_stress"])
        self.drain = self._checked_drain(given["drain"])
        if self.formulation.sees_cell and ranks.size > 1:
            raise ValueError(
                "a strength, and a function that takes the cell, need all of it in one process; "
                "run it without a group"
            )
        self.start = self._checked_start(given["start"])
        self.seed = arguments.whole_number(given["seed"], "seed", 0)
        self.periods = arguments.whole_number(given["periods"], "periods")
        self.device = arguments.device_of(given["device"])
        self.settings: dict[str, Any] = plain(self._settings(given))

    def _settings(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Checkpoints, sweeps and ``settings.json`` store these, so the keys must not change."""
        recipe, target, isotropic = self.recipe, self.formulation.target, bool(given["isotropic"])
        later = {
            name: given[name] for name, default in LATER.items() if plain(given[name]) != default
        }
        radius, kernel = recipe.effective_filter
        return {
            "objective": "target" if target else given["objective"],
            "target": target and target.matrix.tolist(),
            "constraints": self.formulation.own_constraints,
            "isotropic": isotropic,
            "resolution": self.shape,
            "young": self.material.young,
            "poisson": self.material.poisson,
            "conductivity": self.materials["conductivity"],
            "physics": self.formulation.physics,
            "recipe": recipe.name,
            "max_iterations": self.max_iterations,
            "interpolation": recipe.interpolation,
            "penalty": recipe.effective_penalty,
            "filtering": recipe.filtering,
            "periodic_filter": recipe.periodic_filter,
            "radius": radius,
            "kernel": kernel,
            **{name: getattr(recipe, name, None) for name in _OF_THE_RECIPE},
            **{name: getattr(self, name) for name in _OF_THE_PROBLEM},
            "tol": None if self.tol is None else float(self.tol),
            "solver": self.solver or Solver(),
            "dtype": self.dtype,
            "device": self.device,
            **{
                name: x.tolist() if isinstance(x, Tensor | np.ndarray) else x
                for name, x in later.items()
            },
        }

    def source_of(self, density: Tensor, shape: tuple[int, ...], **more: Any) -> Source:
        """What the ``cell`` of a reduced density on a grid of this shape is made from."""
        return Source(
            density,
            shape,
            self.material,
            Settings(self.symmetry, self.shape, None, self.solver),
            **more,
        )

    def _checked_drain(self, drain: float | None) -> float | None:
        if drain is None:
            return None
        if not self.recipe.staged:
            raise ValueError("drain needs the staged recipe; leave out the paper's")
        if not 1 <= (diameter := arguments.positive(drain, "drain")) <= max(self.shape) / 2:
            raise ValueError(
                f"drain is a ball's diameter in voxels, and must be from 1 to half the resolution, "
                f"{max(self.shape) / 2:g}, not {diameter:g}"
            )
        return diameter

    def _check_symmetry(self, field: Tensor, name: str, if_negative: str | None = None) -> None:
        """Raise unless a field is finite and has the symmetry of the design."""
        orbits.check_shape(self.symmetry, field.shape)
        peak = arguments.check_values(field[None], name, if_negative)
        orbits.check_promise(field, self.symmetry, peak, name)

    def _checked_start(self, start: str | Field | None) -> str | Tensor | None:
        if start is None or isinstance(start, str):
            return None if start is None else starts.checked_kind(start, self.symmetry)
        field = _one_cell(start, "start")
        oc.check_density(field[None], "start")
        self._check_symmetry(field, "start")
        return field

    def _checked_region(self, region: Field | None, name: str) -> Tensor | None:
        """A passive region as booleans ``[x, y, z]``."""
        if region is None:
            return None
        field = _one_cell(region, name)
        if field.shape != self.shape:
            raise ValueError(
                f"{name} has the shape {tuple(field.shape)}, but the resolution is {self.shape}; "
                "make them equal"
            )
        if not ((field == 0) | (field == 1)).all():
            raise ValueError(f"{name} must hold booleans, or 0 and 1; compare it with a threshold")
        self._check_symmetry(field, name)
        return field > 0

    def _check_passive_regions(self) -> None:
        """Raise unless ``keep_solid`` and ``keep_void`` leave a design that can meet the volume."""
        voxels = math.prod(self.shape)
        solid, void = (
            0 if mask is None else int(mask.count_nonzero())
            for mask in (self.keep_solid, self.keep_void)
        )
        if solid > voxel_budget(self.volume, voxels):
            raise ValueError(
                f"keep_solid fills {solid / voxels:.4g} of the cell, more than the volume "
                f"{self.volume:g}; raise the volume, or hold less"
            )
        if solid and void and (both := int((self.keep_solid & self.keep_void).sum())):  # type: ignore[operator]
            raise ValueError(f"keep_solid and keep_void share {both} voxels; give each to one")
        if solid + void == voxels:
            raise ValueError("keep_solid and keep_void leave no voxel to design; hold fewer")


def _checked_material(material: Isotropic) -> Isotropic:
    """The material, with any tensors among its constants replaced by numbers."""
    if not isinstance(material, Isotropic):
        raise TypeError(f"material must be an Isotropic(young, poisson), not {material!r}")
    constants = (material.young, material.poisson)
    return Isotropic(*(each.item() if isinstance(each, Tensor) else each for each in constants))


def _one_cell(given: Field, name: str) -> Tensor:
    if is_sharded(given):
        raise TypeError(f"{name} must be whole on every rank; pass {name}.full_tensor()")
    arguments.one_cell(given, name)
    return arguments.as_field(given, name).detach().cpu()


def plain(value: Any) -> Any:
    """A setting as a JSON value. An array becomes its digest, and a function a fixed word."""
    if isinstance(value, Tensor | np.ndarray):
        array = arguments.as_tensor(value).detach().cpu().contiguous().numpy()
        digest = hashlib.sha256(array.data).hexdigest()[:16]
        return f"array {' x '.join(map(str, array.shape))}, sha256 {digest}"
    if isinstance(value, torch.dtype | torch.device):
        return str(value).removeprefix("torch.")
    if callable(value):
        return "function"
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value


def differences(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str:
    """A list in words of the stored settings that have changed; empty if it is the same run."""
    now = LATER | dict(now)
    return ", ".join(
        f"{name} was {old!r} and is {now.get(name)!r}"
        for name, old in (LATER | dict(stored)).items()
        if old != now.get(name) and name != "device"
    )

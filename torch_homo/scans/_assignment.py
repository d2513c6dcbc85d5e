"""From the materials that the user and a sidecar give, to the physics and each label's phase."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from .._core import arguments
from .._core.atomic import PathLike
from ..io import Volume
from ..io._errors import BadFile
from ..io._formats import sidecar
from ..physics._physics import PHYSICS
from ..physics.elasticity import Elasticity
from ._labels import named
from .phases import CONSTANTS, DEFAULTS, Phase, checked, isotropic

#: The end of the error for an argument that cannot be combined with materials by label.
ONE_KIND = "is for a cell of one solid, and other arguments give materials by label; keep one kind"


class Assignment:
    """All that is known about a scan's materials before its voxels are looked at.

    Args:
        volume: supplies the materials of the file's own sidecar.
        given: the properties that the user gave, each as one value or as a mapping from labels.
        relabelled: whether the values are thresholded, inverted or taken as densities. They are
            then no longer the labels that the file's own sidecar describes.
        may_expand: whether a sidecar's coefficients of expansion add that physics by default.

    Attributes:
        physics: the names of what is to be solved.
        needs: the properties that those physics need.
        by_label: whether the values are labels, rather than one solid and void.
        notes: on anything that was given and is not used.
    """

    def __init__(
        self,
        volume: Volume,
        physics: str | Collection[str] | None,
        given: Mapping[str, Any],
        materials_from: PathLike | None,
        relabelled: bool,
        may_expand: bool = True,
    ) -> None:
        self._solid = {n: checked(n, v) for n, v in given.items() if not isinstance(v, Mapping)}
        self._ranges = {n: _by_range(n, v) for n, v in given.items() if isinstance(v, Mapping)}
        self.by_label = bool(self._ranges or materials_from)
        if self.by_label and self._solid:
            raise ValueError(f"{next(iter(self._solid))}= without labels {ONE_KIND}")

        source = _read_sidecar(materials_from) if materials_from else volume
        self._sidecar, default = {}, Elasticity.name
        if _has_materials(source) and (materials_from or not (self._solid or relabelled)):
            default = str(source.analysis)
            self._sidecar = {PHYSICS[default].needs[0]: source.materials}
            if source.expansion:
                self._sidecar["expansion"] = {n: (alpha,) for n, alpha in source.expansion.items()}
                default = "expansion" if may_expand else default

        self.physics = _ordered((described_by(given) or default) if physics is None else physics)
        self.needs = [n for n in CONSTANTS if any(n in PHYSICS[p].needs for p in self.physics)]
        self.by_label |= any(name in self._sidecar for name in self.needs)
        if self.by_label and not self.physics:
            raise ValueError("physics= must not be empty if materials are given by label")

        unused = f"is not used: the physics is {' and '.join(self.physics) or 'empty'}"
        self.notes = [f"{name}= {unused}" for name in given if name not in self.needs]
        if "expansion" in self._sidecar and self.physics and "expansion" not in self.needs:
            self.notes += [f"the sidecar's %thermal_expansion {unused}"]
        if isinstance(source, sidecar.Sidecar):
            self.notes += source.notes
        if volume.analysis == "permeability" and physics is None:
            self.notes += ["the sidecar asks for permeability, which torch_homo does not compute"]
        elif _has_materials(volume) and self.physics and not self.by_label:
            self.notes += ["the sidecar's materials are not used: the cell is one solid, and void"]
        if self._sidecar.keys() & self.needs:
            self.notes += [
                "chfem's y and z point the other way, so its results differ in sign wherever just "
                "one index of an entry is xy or xz: C15, C16, C45, k_xy and the like"
            ]

    def solid(self) -> Phase:
        """The phase of a cell that has one solid."""
        values = DEFAULTS | self._solid
        for name in self.needs:
            if values.get(name) is None:
                raise ValueError(
                    f"the solid has no {name}; pass {name}=..., or {name}={{LABEL: ...}} for each "
                    "label"
                )
        return Phase(**{name: values[name] for name in self.needs})

    def phases(self, labels: Collection[int], where: str) -> dict[int, Phase]:
        """The phase of each label. ``where`` says in an error what has these labels."""
        phases: dict[int, dict[str, Any]] = {label: {} for label in labels}
        for name in self.needs:
            missing, voidable = [], name != "expansion"
            for label, phase in phases.items():
                try:
                    if voidable or phase["material"]:  # void needs no coefficient of expansion
                        phase[name] = self._value(name, label)
                except KeyError:
                    missing.append(label)
            if missing:
                void = f", or {name}={{{missing[0]}: None}}" * voidable
                raise ValueError(
                    f"no {name} is given for {named(missing)}; {where} has the {named(labels)}; "
                    f"pass {name}={{{missing[0]}: ...}}{void}"
                )
        return {label: Phase(**phase) for label, phase in phases.items()}

    def absent(self, labels: Collection[int]) -> list[str]:
        """A note if the user gave a label, or a range of labels, that is not among ``labels``."""
        spans = (span for name in self.needs for span, _ in self._ranges.get(name, ()))
        absent = {span.start for span in spans if not any(label in span for label in labels)}
        return [f"no voxel has the {named(absent)}"] if absent else []

    def _value(self, name: str, label: int) -> Any:
        """The user's last entry for the label, or else the sidecar's; KeyError without either."""
        for span, value in reversed(self._ranges.get(name, ())):
            if label in span:
                return value
        numbers = self._sidecar[name][label]
        try:
            return checked(name, isotropic(*numbers) if name == "material" else numbers[0])
        except ValueError as error:
            raise ValueError(
                f"the sidecar's {name} for label {label} is wrong: {error}; correct it, or pass "
                f"{name}={{{label}: ...}}"
            ) from None


def without_redundant(names: Collection[str]) -> list[str]:
    """Leave out each physics whose results another one gives too, as expansion gives C."""
    gives = {name: set(PHYSICS[name].gives) for name in names}
    return [name for name in names if not any(gives[name] < other for other in gives.values())]


def described_by(properties: Collection[str]) -> list[str]:
    """The physics that a user asks for by giving these properties: the last that each needs."""
    return without_redundant([name for name in PHYSICS if PHYSICS[name].needs[-1] in properties])


def _by_range(name: str, values: Mapping[Any, Any]) -> list[tuple[range, Any]]:
    """The checked entries of a mapping whose keys are labels or ranges of labels."""
    entries = []
    for key, value in values.items():
        if not isinstance(key, range):
            label = arguments.whole_number(key, f"a label of {name}", -(2**63))
            key = range(label, label + 1)
        entries.append((key, checked(name, value)))
    return entries


def _ordered(physics: str | Collection[str]) -> tuple[str, ...]:
    """The names of one physics or several, checked and in the order of ``PHYSICS``."""
    names = {physics} if isinstance(physics, str) else set(physics)
    if not names <= PHYSICS.keys():
        raise ValueError(f"physics must be one or several of {list(PHYSICS)}, not {physics!r}")
    return tuple(name for name in PHYSICS if name in names)


def _has_materials(source: Volume | sidecar.Sidecar) -> bool:
    return source.analysis in PHYSICS and bool(source.materials)


def _read_sidecar(path: PathLike) -> sidecar.Sidecar:
    try:
        found = sidecar.read(Path(path))
    except BadFile as error:
        raise ValueError(f"the scan {error}") from None
    if not _has_materials(found):
        raise ValueError(
            f"{path} gives no materials; it needs %properties_of_materials, and a "
            "%type_of_analysis of 0 (conduction) or 1 (elasticity)"
        )
    return found

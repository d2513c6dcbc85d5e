"""Which physics the flags and a sidecar ask for, and which material they give each label."""

from __future__ import annotations

import argparse
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..io import Volume
from ..io._formats import sidecar
from ..io._request import BadFile
from ..materials import Isotropic
from . import labels
from .material_flags import FORMS, Given, from_sidecar
from .phases import NEEDS, Phase

#: Each says that the cell is one solid, or changes the labels that the file's sidecar speaks of.
_SOLID_FLAGS = ("young", "poisson", "penalty", "threshold", "invert")


@dataclass(frozen=True, eq=False)
class Assignment:
    """All that is said of the materials, whatever the voxels hold.

    Attributes:
        physics: what is to be computed.
        given: the uses of each flag that the physics need.
        stated: a sidecar's numbers for each label, under the flag that they stand for.
        by_label: whether the values are labels, and not one solid and void.
    """

    physics: tuple[str, ...]
    given: Mapping[str, Sequence[Given]]
    stated: Mapping[str, Mapping[int, tuple[float, ...]]]
    by_label: bool
    notes: tuple[str, ...]

    @property
    def remedy(self) -> str:
        return " and ".join(f"--{name} LABEL={FORMS[name]}" for name in self.given)

    def solid(self) -> Phase:
        """The one solid."""
        values: dict[str, Any] = {"material": Isotropic(), "conductivity": 1.0}
        values |= {name: uses[-1].value for name, uses in self.given.items() if uses}
        for name in self.given:
            if values.get(name) is None:
                raise ValueError(
                    f"the solid has no {name}; pass --{name} {FORMS[name]}, or "
                    f"--{name} LABEL={FORMS[name]} for each label"
                )
        return Phase(**{name: values[name] for name in self.given})

    def phases(self, found: Collection[int], where: str) -> dict[int, Phase]:
        """The phase of each label that was ``found`` in ``where``."""
        values: dict[int, dict[str, Any]] = {label: {} for label in sorted(found)}
        for name in self.given:
            missing = []
            for label, phase in values.items():
                if name == "expansion" and phase["material"] is None:
                    continue
                try:
                    value = self._value(name, label)
                    phase[name] = (value or 0.0) if name == "expansion" else value
                except KeyError:
                    missing.append(label)
            if missing:
                void = f", or --{name} {missing[0]}=void" * (name != "expansion")
                raise ValueError(
                    f"no {name} is given for {labels.named(missing)}; {where} has the "
                    f"{labels.named(found)}; pass --{name} {missing[0]}={FORMS[name]}{void}"
                )
        return {label: Phase(**phase) for label, phase in values.items()}

    def unused(self, found: Collection[int]) -> Iterator[str]:
        """A note on labels that a flag names and no voxel has."""
        spans = {span for uses in self.given.values() for use in uses for span in use.labels or ()}
        if absent := {span.start for span in spans if not any(label in span for label in found)}:
            yield f"no voxel has the {labels.named(absent)}"

    def _value(self, name: str, label: int) -> Any:
        """The last flag that names the label decides, and else the sidecar; or KeyError."""
        for use in reversed(self.given[name]):
            if any(label in span for span in use.labels or ()):
                return use.value
        try:
            return from_sidecar(name, self.stated[name][label])
        except ValueError as error:
            raise ValueError(
                f"the sidecar's {name} for label {label} is wrong: {error}; correct it, or pass "
                f"--{name} {label}={FORMS[name]}"
            ) from None


def names_labels(options: argparse.Namespace) -> bool:
    """Whether the flags themselves give materials by label."""
    uses = (use for name in FORMS for use in getattr(options, name) or ())
    return options.materials_from is not None or any(use.labels for use in uses)


def assign(volume: Volume, options: argparse.Namespace) -> Assignment:
    """Only the header of ``volume`` is used."""
    flags = {name: list(getattr(options, name) or ()) for name in FORMS}
    _check_agreement(flags, options)
    own = {name: v for name in ("young", "poisson") if (v := getattr(options, name)) is not None}
    if own:
        flags["material"] = [Given(None, Isotropic(**own))]
    one_solid = any(use.labels is None for uses in flags.values() for use in uses)
    one_solid |= any(_is_set(options, name) for name in _SOLID_FLAGS)
    analysis, numbers = volume.analysis, {} if one_solid else volume.materials
    if options.materials_from is not None:
        analysis, numbers = _other_sidecar(options)
    stated = {NEEDS[analysis][0]: numbers} if analysis in NEEDS and numbers else {}
    physics = _physics(flags, options, analysis if analysis and stated else "elasticity")
    given = {name: flags[name] for name in FORMS if any(name in NEEDS[each] for each in physics)}
    notes = [
        f"--{name} is not used: the physics is {' and '.join(physics)}"
        for name in FORMS
        if getattr(options, name) and name not in given
    ]
    by_label = names_labels(options) or any(name in given for name in stated)
    if volume.analysis == "permeability" and not options.physics:
        notes.append("the sidecar asks for permeability, which torch_homo does not compute")
    elif volume.analysis in NEEDS and volume.materials and not by_label:
        notes.append("the sidecar's materials are not used: the cell is one solid, and void")
    return Assignment(physics, given, stated, by_label, tuple(notes))


def _is_set(options: argparse.Namespace, name: str) -> bool:
    return getattr(options, name) is not None and getattr(options, name) is not False


def _check_agreement(flags: Mapping[str, Sequence[Given]], options: argparse.Namespace) -> None:
    own = [f"--{name}" for name in ("young", "poisson") if _is_set(options, name)]
    if not names_labels(options):
        if own and flags["material"]:
            raise ValueError(f"{own[0]} and --material both describe the solid; keep one")
        if twice := [name for name, uses in flags.items() if len(uses) > 1]:
            name = twice[0]
            raise ValueError(
                f"--{name} is given twice for the one solid; for several materials, name their "
                f"labels, as in --{name} 1={FORMS[name]}"
            )
        return
    own += ["--penalty"] * _is_set(options, "penalty")
    own += ["--invert"] * (options.invert and options.threshold is None)
    own += [f"--{n} without LABEL=" for n, uses in flags.items() if not all(u.labels for u in uses)]
    if own:
        raise ValueError(
            f"{own[0]} is for a cell of one solid, and other flags give materials by label; "
            "keep one kind"
        )


def _other_sidecar(options: argparse.Namespace) -> tuple[str, Mapping[int, tuple[float, ...]]]:
    try:
        stated = sidecar.read(Path(options.materials_from))
    except BadFile as error:
        raise ValueError(f"{options.file} {error}") from None
    if stated.analysis not in NEEDS or not stated.materials:
        raise ValueError(
            f"{options.materials_from} gives no materials; it needs %properties_of_materials, and "
            "a %type_of_analysis of 0 (conduction) or 1 (elasticity)"
        )
    return stated.analysis, stated.materials


def _physics(
    flags: Mapping[str, Sequence[Given]], options: argparse.Namespace, default: str
) -> tuple[str, ...]:
    strained = getattr(options, "strain", None) is not None
    if options.physics:
        if strained and set(options.physics) == {"conduction"}:
            raise ValueError("--strain needs the materials' stiffness; add --physics elasticity")
        return tuple(each for each in NEEDS if each in options.physics)
    described = {
        "elasticity": (flags["material"] or strained) and not flags["expansion"],
        "conduction": flags["conductivity"],
        "expansion": flags["expansion"],
    }
    return tuple(each for each in NEEDS if described[each]) or (default,)

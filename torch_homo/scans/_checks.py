"""The checks that a scan's arguments go together."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from ..physics._physics import PHYSICS
from ..physics.orientation import Orientation
from . import _labels
from ._assignment import ONE_KIND
from .phases import Phase


def check_stiffness(physics: Collection[str], argument: str) -> None:
    """Raise unless one of these physics uses the elastic materials, which local fields need."""
    if not any("material" in PHYSICS[name].needs for name in physics):
        raise ValueError(f"{argument} needs the materials' stiffness; add physics='elasticity'")


def check_combination(
    threshold: object, penalty: float | None, invert: bool, mirror: bool, by_label: bool
) -> None:
    if not (isinstance(invert, bool) and isinstance(mirror, bool)):
        raise TypeError(f"invert and mirror must be True or False, not {invert!r} and {mirror!r}")
    if penalty and threshold is not None:
        raise ValueError("threshold= makes the cell binary, and penalty= keeps it grey; keep one")
    if by_label and (penalty or (invert and threshold is None)):
        raise ValueError(f"{'penalty' if penalty else 'invert'}= {ONE_KIND}")


def check_orientation(
    orientation: object, phases: Mapping[int, Phase] | None, mirror: bool
) -> None:
    if (
        not isinstance(orientation, Orientation)
        or len(orientation.shape) != 1
        or orientation.grains is not None
    ):
        raise TypeError(
            "orientation= must be an Orientation with one row for each label, and no grains"
        )
    if phases is None:
        raise ValueError("orientation= needs materials by label; pass material={LABEL: ...}")
    if mirror:
        raise ValueError("mirror=True does not go with orientation=; leave it out")
    rows = range(orientation.shape[0])
    if missing := [n for n, phase in phases.items() if n not in rows and not phase.is_isotropic]:
        raise ValueError(
            f"orientation= has no row for {_labels.named(missing)}; row n is label n's"
        )

"""A cell's strengths along the axes and in shear, and the stress that a picture shows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.voigt import VOIGT_NAMES
from ..physics.strength import Yielding
from ._tensors import describe_row

_TITLE = "von Mises stress over the yield stress, at first yield under"


class Strengths(NamedTuple):
    """``values`` are those under xx to xy. ``picture`` has the keywords that colour a picture."""

    values: list[float]
    picture: dict[str, Any]


def strengths_of(
    solve: Callable[[Any], Yielding], shown: Sequence[float] | None = None
) -> Strengths:
    """The picture is of the stress ``shown``, or else of the first of the six that is carried."""
    stresses = np.concatenate([np.reshape(shown or [], (-1, 6)), np.eye(6)])
    found = solve(stresses)
    values, picture = found.strength.tolist(), {}
    for load in np.flatnonzero(values)[:1].tolist():
        parts = zip(VOIGT_NAMES, stresses[load] * values[load], strict=True)
        text = ", ".join(f"{name} = {value:.3g}" for name, value in parts if value)
        picture = {"colour": found.stress_at_yield(load).cpu(), "label": f"{_TITLE} {text}"}
    return Strengths(values[-6:], picture)


def describe_strengths(rows: Mapping[str, Sequence[float]], unit: str = "") -> Iterator[str]:
    yield f"yield strength{unit} ({', '.join(VOIGT_NAMES)}):"
    for name, values in rows.items():
        yield describe_row(f"  {name}", [float(f"{value:.3g}") for value in values])

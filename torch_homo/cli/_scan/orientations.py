"""Reads the text file of ``--orientations``: a row for each grain, with its label and rotation."""

from __future__ import annotations

import math
import re
from collections.abc import Collection

import numpy as np

from ...io._text import read_text
from ...physics.orientation import Orientation
from ...scans._labels import named

#: For each number of values after the label: the argument that they are, and its value at rest.
_FORMS = {3: ("bunge", np.zeros(3)), 4: ("quaternions", np.eye(4)[0]), 9: ("matrices", np.eye(3))}
_ROW = "a label and then Bunge's three angles, a quaternion w x y z, or a matrix row by row"
#: A title with the angles reversed, or with a quaternion's scalar last.
_OTHER_ORDER = re.compile(r"(?i)(phi|φ)_?2.*(phi|φ)_?1|\b(q_?)?z (q_?)?w\b")
_MOST_LABELS = 1 << 24


def read(path: str, unit: str | None) -> tuple[Orientation, Collection[int]]:
    """The rotations with a row for each label from 0 on, and the labels that the file lists."""
    rows: dict[int, list[float]] = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        words, where = _words(line.partition("#")[0]), f"line {number} of {path}"
        try:
            label, *values = map(float, words)
        except ValueError:
            is_title = not rows and not re.match(r"[-+.]?\d", "".join(words))
            if is_title and _OTHER_ORDER.search(" ".join(words)):
                raise ValueError(
                    f"{where} names the columns in another order; use {_ROW}"
                ) from None
            if is_title or not words:
                continue
            raise ValueError(f"{where} has more than numbers; expected {_ROW}") from None
        first = next(iter(rows.values()), values)
        if len(values) not in _FORMS or len(values) != len(first):
            raise ValueError(f"{where} has {len(words)} numbers; all rows need {_ROW}")
        if not (label.is_integer() and 0 <= label < _MOST_LABELS) or label in rows:
            raise ValueError(f"{where} must begin with a new label of 0 or more, and not {label:g}")
        rows[int(label)] = values
    if not rows:
        raise ValueError(f"{path} has no rotation; each row needs {_ROW}")
    name, at_rest = _FORMS[len(next(iter(rows.values())))]
    table = np.repeat(at_rest[None], max(rows) + 1, 0)
    table[list(rows)] = np.reshape(list(rows.values()), (-1, *at_rest.shape))
    if name != "bunge":
        return Orientation(**{name: table}), rows  # type: ignore[arg-type]
    if unit is None and 0 < np.abs(table).max() < 2.01 * math.pi:
        raise ValueError(f"the angles in {path} may be radians; pass --angles radians or degrees")
    return Orientation(bunge=table, degrees=unit != "radians"), rows


def _words(line: str) -> list[str]:
    """A comma parts the numbers unless something else does. Then it is a decimal comma."""
    words = re.findall(r"[^\s;\"']+", line.replace("\N{MINUS SIGN}", "-"))
    if len(words) > 3 and not any(word.endswith(",") for word in words):
        return [word.replace(",", ".") for word in words if word != ","]
    return re.findall(r"[^\s,]+", " ".join(words))


def check_listed(path: str, listed: Collection[int], anisotropic: Collection[int]) -> None:
    if missing := set(anisotropic) - set(listed):
        raise ValueError(f"{path} has no row for {named(missing)}; add {_ROW}")

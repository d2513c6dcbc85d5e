"""Writes and reads the stiffness matrix C as a material card for Abaqus and CalculiX."""

from __future__ import annotations

import re
import unicodedata

import numpy as np

from .._core.arrays import Array
from ..properties import convert_stiffness, universal_anisotropy

#: The indices of the card's 21 constants: the upper triangle, column by column, of C in the order
#: 11, 22, 33, 12, 13, 23.
_COLUMNS, _ROWS = np.tril_indices(6)
_PER_LINE = 8
_LONGEST_NAME = 80


def label(name: str) -> str:
    """``name`` as a valid material name: a letter, then letters, digits and underscores."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    word = "_".join(re.findall(r"[A-Za-z0-9]+", plain))
    return (word if word[:1].isalpha() else f"cell_{word}".rstrip("_"))[:_LONGEST_NAME]


def format_card(C: Array, name: str) -> str:
    """The card's text, for ``*INCLUDE``. Both programs use engineering shear strain, like C."""
    symmetric = (C + C.T) / 2
    values = [f"{v:.8e}" for v in convert_stiffness(symmetric, "abaqus").numpy()[_ROWS, _COLUMNS]]
    lines = ["** Homogenized stiffness from torch_homo. Axes 1, 2, 3 are the cell's x, y, z."]
    if not universal_anisotropy(symmetric).isfinite():
        lines.append("** WARNING: not positive definite. The cell gives way under some stress.")
    lines += [f"*MATERIAL, NAME={label(name)}", "*ELASTIC, TYPE=ANISOTROPIC"]
    lines += [",".join(values[k : k + _PER_LINE]) for k in range(0, len(values), _PER_LINE)]
    return "\n".join(lines) + "\n"


def parse_card(text: str) -> Array | None:
    """C from the one anisotropic ``*ELASTIC`` block of an input deck; None if there is none."""
    text = re.sub(r"(?m)^\s*\*\*.*$", "", text)
    blocks = re.findall(r"(?im)^\s*\*ELASTIC\b(.*)\n([^*]*)", text)
    if not blocks:
        return None
    if len(blocks) > 1:
        raise ValueError(f"it has {len(blocks)} *ELASTIC blocks; keep the one material to read")
    options, data = blocks[0]
    words = data.lower().replace("d", "e").replace(",", " ").split()
    if "ANISO" not in options.upper() or len(words) not in (21, 22):  # 22: with a temperature
        raise ValueError("its *ELASTIC block must have TYPE=ANISOTROPIC and 21 constants")
    C = np.empty((6, 6))
    C[_ROWS, _COLUMNS] = C[_COLUMNS, _ROWS] = [float(word) for word in words[:21]]
    # This permutation is its own inverse, so it also converts back to Voigt order.
    return convert_stiffness(C, "abaqus").numpy()

"""How the commands print a stiffness matrix."""

from __future__ import annotations

from collections.abc import Sequence

from ..arguments import Field
from ..io.matrix import ORDER, as_json, one_matrix
from ..materials import Isotropic
from ..properties.table import constants_table

__all__ = ["as_json", "describe"]


def describe(
    C: Field,
    *,
    volume: float | None = None,
    material: Isotropic | None = None,
    notes: Sequence[str] = (),
    title: str = "stiffness",
) -> str:
    """C with its order, its constants and the notes. Pass C in the dtype that it was solved in.

    With the solid's ``volume`` and ``material``, the bulk modulus is compared with its bound.
    """
    matrix = one_matrix(C)
    return "\n".join(
        [
            f"{title} ({ORDER}):",
            *("".join(f"{value + 0.0:13.5g}" for value in row) for row in matrix.tolist()),
            *(f"{name:22}{text}" for name, text in constants_table(matrix, volume, material)),
            *(f"note: {note}" for note in notes),
        ]
    )

"""Parses a 6 x 6 matrix from text that a person or a spreadsheet has saved."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array

#: The labels that a row or a column may have, for each Voigt index.
_LABELS = ("xx 11", "yy 22", "zz 33", "yz zy 23 32", "xz zx 13 31", "xy yx 12 21")
_COMPONENTS = {label: index for index, labels in enumerate(_LABELS) for label in labels.split()}
#: The pattern of a number, for each decimal mark. The other mark may separate thousands.
_NUMBER_PATTERNS = {
    mark: re.compile(
        rf"[+-]?((([1-9]\d{{0,2}}([{other}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][+-]?\d+)?|nan|inf(inity)?)"
    )
    for mark, other in (".,", ",.")
}
#: Text to ignore: brackets, what NumPy and torch print around them, and comments.
_DECORATION = re.compile(r"\w*\(\[|,\s*(dtype|device|grad_fn)=.*|[\[\](){}]|[#%].*")
#: An innermost pair of brackets. A row in brackets may span several lines, or share one.
_INNER_BRACKETS = re.compile(r"\[([^\[\]]*)\]")
#: A negative number in a spreadsheet's accounting style, such as (0.25).
_ACCOUNTING = re.compile(r"\((\d+(?:[.,]\d+){0,4}(?:e[+-]?\d+)?)\)")


class _Row(NamedTuple):
    line: int
    label: str | None
    words: list[str]


def _is_number(word: str) -> bool:
    return any(style.fullmatch(word) for style in _NUMBER_PATTERNS.values())


def _words(line: str) -> list[str]:
    """Split a line into fields. Commas separate fields too, unless they are decimal commas."""
    line = _DECORATION.sub(" ", _ACCOUNTING.sub(r"-\1", line)).replace("'", " ")
    words = re.findall(r'"[^"]*"|[^\s;|&\\"]+', line)
    commas = [word for word in words if "," in word and word[0] != '"']
    if len(words) < 5 or not all(_is_number(word) and word == word.strip(",") for word in commas):
        words = re.findall(r'"[^"]*"|[^\s;|&\\",]+', line)
    return [word for word in (word.strip('"').strip() for word in words) if word]


def _one_row_a_line(text: str) -> str:
    """Put each bracketed row, and each row of a MATLAB matrix, on a line of its own."""

    def unfolded(match: re.Match[str]) -> str:
        inner = match[1]
        numbers = sum(map(_is_number, re.split(r"[\s,;]+", inner)))
        if numbers == 6:
            return f"\n{' '.join(inner.split())}\n"
        return "\n" + inner.replace(";", "\n") + "\n" if numbers == 36 else match[0]

    return _INNER_BRACKETS.sub(unfolded, text)


def _order(labels: Sequence[str | None]) -> list[int] | None:
    """The Voigt index of each of six labels; None unless they name every component once."""
    indices = [_COMPONENTS.get((label or "").strip(":.")[-2:], -1) for label in labels]
    return indices if sorted(indices) == list(range(6)) else None


def _is_numbering(words: Sequence[str | None]) -> bool:
    """Whether the words just number the rows or columns, from 0 or from 1."""
    return list(words) in (list("012345"), list("123456"))


def _rows(text: str) -> tuple[list[_Row], list[int] | None]:
    """The rows of numbers, and the column order from the last line of labels above them."""
    rows: list[_Row] = []
    stated = None
    for number, line in enumerate(_one_row_a_line(text).splitlines(), 1):
        words = _words(line)
        numeric = [_is_number(word) for word in words]
        labels = words[-6:] if all(numeric[-6:]) else []
        order = _order(labels) or _order(re.findall(r"(?<![a-z])[xyz]{2}(?![a-z])", line))
        if not rows and (order or (len(words) <= 7 and _is_numbering(labels))):
            stated = order or stated
        elif sum(numeric) >= 5 and sum(numeric) >= len(words) - 1:
            labelled = len(words) == 7 or not numeric[0]
            rows.append(_Row(number, words[0] if labelled else None, words[labelled:]))
    return rows, stated


def _values(rows: Sequence[_Row]) -> Array:
    """The rows as a 6 x 6 array, read with the one decimal mark that fits every number."""
    words = [(row.line, word) for row in rows for word in row.words]
    misfits = {
        mark: [(line, word) for line, word in words if not pattern.fullmatch(word)]
        for mark, pattern in _NUMBER_PATTERNS.items()
    }
    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    if misfits[mark]:
        line, word = misfits[mark][0]
        raise ValueError(f"{word!r} on line {line} is not a number written like the others")
    comma = next((word for _, word in words if "," in word), None)
    if comma and not any(misfits.values()):
        raise ValueError(
            f"the comma in {comma!r} could mark decimals or thousands; use decimal points"
        )
    plain = str.maketrans({"." if mark == "," else ",": "", mark: ".", "d": "e"})
    return np.array([float(word.translate(plain)) for _, word in words]).reshape(6, 6)


def parse_table(text: str) -> Array:
    """C in Voigt order. If labels such as ``xy`` or ``12`` state another order, it is permuted."""
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    rows, stated = _rows(text)
    for row in rows:
        if len(row.words) != 6:
            raise ValueError(f"line {row.line} has {len(row.words)} numbers, and a row needs 6")
    if len(rows) != 6:
        raise ValueError(f"it has {len(rows)} rows of 6 numbers, and one matrix has 6")
    labels = [row.label for row in rows]
    numbered = any(label and _is_number(label) for label in labels)
    if numbered and not (_order(labels) or _is_numbering(labels)):
        raise ValueError(f"line {rows[0].line} and those below have 7 numbers, and a row needs 6")
    down, across = _order(labels) or stated, stated or _order(labels)
    return _values(rows)[np.ix_(np.argsort(down or range(6)), np.argsort(across or range(6)))]


def in_voigt_order(C: Array, labels: object) -> Array:
    """Permute C, whose rows and columns have the six ``labels``, into Voigt order."""
    order = _order(re.findall(r"[xyz123]{2}", str(labels).lower()))
    if order is None:
        raise ValueError(f"its order must name xx, yy, zz, yz, xz and xy once each, not {labels!r}")
    return C[np.ix_(np.argsort(order), np.argsort(order))]

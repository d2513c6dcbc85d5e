"""Parses a 6 x 6 matrix from text that a person or a spreadsheet has saved."""

from __future__ import annotations

import contextlib
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import Array
from . import _matrix_remarks as remarks
from ._matrix_remarks import order_of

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
#: Superscripts, as in a typeset power of ten.
_POWER = re.compile("[\u207a\u207b]?[\u2070\xb9\xb2\xb3\u2074-\u2079]+")
#: What may separate thousands: first only the spaces that exist for that, and then any.
_GROUPED = [
    re.compile(rf"(?<![\w{mark}])(?<![eE][+-])[1-9]\d{{0,2}}({space}\d{{3}})+(?!\d)")
    for space in ("[\xa0\u2007\u2009\u202f'\u2019]", "[ \xa0\u2007\u2009\u202f]")
    for mark in (".,", ".")  # a comma before a number is a decimal mark, or else a separator
]


class _Row(NamedTuple):
    line: int
    label: str | None
    words: list[str]


def _is_number(word: str) -> bool:
    return any(style.fullmatch(word) for style in _NUMBER_PATTERNS.values())


def _words(line: str) -> list[str]:
    """Split a line into fields. Commas separate fields too, unless they are decimal commas."""
    line = _DECORATION.sub(" ", _ACCOUNTING.sub(r"-\1", line)).replace("'", " ").rstrip(", \t")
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


def _is_numbering(words: Sequence[str | None]) -> bool:
    """Whether the words just number the rows or columns, from 0 or from 1."""
    return list(words) in (list("012345"), list("123456"))


def _rows(text: str) -> tuple[list[_Row], list[int] | None, float]:
    """The rows of numbers, and the order of the columns and the factor that other lines state."""
    rows: list[_Row] = []
    orders, factors = set[tuple[int, ...]](), list[tuple[int, float]]()
    for number, line in enumerate(_one_row_a_line(text).splitlines(), 1):
        words = _words(line)
        numeric = [_is_number(word) for word in words]
        labels = words[-6:] if all(numeric[-6:]) else []
        order = order_of(labels) or (None if labels else remarks.order_in(line))
        if order and not (rows and labels):
            orders.add(tuple(order))
        elif not rows and len(words) <= 7 and _is_numbering(labels):
            continue
        elif sum(numeric) >= 5 and sum(numeric) >= len(words) - 1:
            labelled = len(words) == 7 or not numeric[0]
            rows.append(_Row(number, words[0] if labelled else None, words[labelled:]))
            line = " ".join(re.findall("[#%].*", line))
        elif factor := remarks.factor_in(line):
            factors.append((len(rows), factor))
            continue
        remarks.check_harmless(line, is_heading=not rows)
    if len(orders) > 1:
        raise ValueError("it states two orders of its components; remove the wrong one")
    if len(factors) > 1 or any(0 < place < len(rows) for place, _ in factors):
        raise ValueError("it has several factors, or one amid its rows; keep one, above them")
    return rows, list(orders.pop()) if orders else None, factors[0][1] if factors else 1.0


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
    text = _POWER.sub(r"^\g<0>", text)
    try:
        return _table(text)
    except ValueError:
        # Joining all groups of thousands leaves the fewest numbers. So if that makes rows of six,
        # no other reading does.
        for pattern in _GROUPED:
            joined = pattern.sub(lambda number: re.sub(r"\D", "", number[0]), text)
            with contextlib.suppress(ValueError):
                if joined != text:
                    return _table(joined)
        raise


def _table(text: str) -> Array:
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    rows, stated, factor = _rows(text)
    for row in rows:
        if len(row.words) != 6:
            raise ValueError(f"line {row.line} has {len(row.words)} numbers, and a row needs 6")
    if len(rows) != 6:
        raise ValueError(f"it has {len(rows)} rows of 6 numbers, and one matrix has 6")
    labels = [row.label for row in rows]
    numbered = any(label and _is_number(label) for label in labels)
    if numbered and not (order_of(labels) or _is_numbering(labels)):
        raise ValueError(f"line {rows[0].line} and those below have 7 numbers, and a row needs 6")
    if not order_of(labels) and sum(remarks.component(label) >= 0 for label in labels) > 3:
        raise ValueError(f"its rows' labels, {labels}, do not name each component once")
    down, across = order_of(labels) or stated, stated or order_of(labels)
    return (
        factor * _values(rows)[np.ix_(np.argsort(down or range(6)), np.argsort(across or range(6)))]
    )


def in_voigt_order(C: Array, labels: object) -> Array:
    """Permute C, whose rows and columns have the six ``labels``, into Voigt order."""
    order = remarks.order_in(str(labels).lower()) or order_of(
        re.findall(r"[xyz123]{2}", str(labels).lower())
    )
    if order is None:
        raise ValueError(f"its order must name xx, yy, zz, yz, xz and xy once each, not {labels!r}")
    return C[np.ix_(np.argsort(order), np.argsort(order))]

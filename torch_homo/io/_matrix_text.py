"""Finding a 6 x 6 matrix in text that a person or a spreadsheet has saved."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

#: The Voigt index that a row's or a column's label names.
_COMPONENTS = {
    label: index
    for index, labels in enumerate(
        ["xx 11", "yy 22", "zz 33", "yz zy 23 32", "xz zx 13 31", "xy yx 12 21"]
    )
    for label in labels.split()
}
#: A number by its decimal mark. The other mark may group thousands.
_STYLES = {
    mark: re.compile(
        rf"[+-]?((([1-9]\d{{0,2}}([{other}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([ed][+-]?\d+)?|nan|inf(inity)?)"
    )
    for mark, other in (".,", ",.")
}
#: Brackets and what Python prints around them, and a comment to the end of the line.
_DECORATION = re.compile(r"\w*\(\[|,\s*(dtype|device|grad_fn)=.*|[\[\](){}]|[#%].*")
#: Rows in brackets may be wrapped over lines, or share one.
_INNER_BRACKETS = re.compile(r"\[([^\[\]]*)\]")
#: A spreadsheet's way to write a negative number.
_ACCOUNTING = re.compile(r"\((\d+(?:[.,]\d+){0,4}(?:e[+-]?\d+)?)\)")


class _Row(NamedTuple):
    line: int
    label: str | None
    words: list[str]


def _is_number(word: str) -> bool:
    return any(style.fullmatch(word) for style in _STYLES.values())


def _words(line: str) -> list[str]:
    """A line's fields. Commas separate them, unless other separators and decimal commas do."""
    line = _DECORATION.sub(" ", _ACCOUNTING.sub(r"-\1", line)).replace("'", " ")
    words = re.findall(r'"[^"]*"|[^\s;|&\\"]+', line)
    commas = [word for word in words if "," in word and word[0] != '"']
    if len(words) < 5 or not all(_is_number(word) and word == word.strip(",") for word in commas):
        words = re.findall(r'"[^"]*"|[^\s;|&\\",]+', line)
    return [word for word in (word.strip('"').strip() for word in words) if word]


def _one_row_a_line(text: str) -> str:
    def unfolded(match: re.Match[str]) -> str:
        inner = match[1]
        numbers = sum(map(_is_number, re.split(r"[\s,;]+", inner)))
        if numbers == 6:
            return f"\n{' '.join(inner.split())}\n"
        return "\n" + inner.replace(";", "\n") + "\n" if numbers == 36 else match[0]

    return _INNER_BRACKETS.sub(unfolded, text)


def _order(labels: Sequence[str | None]) -> list[int] | None:
    """The Voigt indices that six labels name, if they name each once."""
    indices = [_COMPONENTS.get((label or "").strip(":.")[-2:], -1) for label in labels]
    return indices if sorted(indices) == list(range(6)) else None


def _counts(words: Sequence[str | None]) -> bool:
    return list(words) in (list("012345"), list("123456"))


def _rows(text: str) -> tuple[list[_Row], list[int] | None]:
    """The lines of numbers, and the order that the last line of labels above them states."""
    rows: list[_Row] = []
    stated = None
    for number, line in enumerate(_one_row_a_line(text).splitlines(), 1):
        words = _words(line)
        numeric = [_is_number(word) for word in words]
        labels = words[-6:] if all(numeric[-6:]) else []
        order = _order(labels) or _order(re.findall(r"(?<![a-z])[xyz]{2}(?![a-z])", line))
        if not rows and (order or (len(words) <= 7 and _counts(labels))):
            stated = order or stated
        elif sum(numeric) >= 5 and sum(numeric) >= len(words) - 1:
            labelled = len(words) == 7 or not numeric[0]
            rows.append(_Row(number, words[0] if labelled else None, words[labelled:]))
    return rows, stated


def _values(rows: Sequence[_Row]) -> NDArray[np.float64]:
    """The numbers, with the one decimal mark that suits them all."""
    words = [(row.line, word) for row in rows for word in row.words]
    misfits = {
        mark: [(line, word) for line, word in words if not _STYLES[mark].fullmatch(word)]
        for mark in ".,"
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


def parse_table(text: str) -> NDArray[np.float64]:
    """C in Voigt order. Labels such as ``xy`` or ``12`` that state another order are followed."""
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    rows, stated = _rows(text)
    for row in rows:
        if len(row.words) != 6:
            raise ValueError(f"line {row.line} has {len(row.words)} numbers, and a row needs 6")
    if len(rows) != 6:
        raise ValueError(f"it has {len(rows)} rows of 6 numbers, and one matrix has 6")
    labels = [row.label for row in rows]
    numbered = any(label and _is_number(label) for label in labels)
    if numbered and not (_order(labels) or _counts(labels)):
        raise ValueError(f"line {rows[0].line} and those below have 7 numbers, and a row needs 6")
    down, across = _order(labels) or stated, stated or _order(labels)
    return _values(rows)[np.ix_(np.argsort(down or range(6)), np.argsort(across or range(6)))]


def in_voigt_order(C: NDArray[np.float64], labels: object) -> NDArray[np.float64]:
    """C from a matrix whose rows and columns have these six labels."""
    order = _order(re.findall(r"[xyz123]{2}", str(labels).lower()))
    if order is None:
        raise ValueError(f"its order must name xx, yy, zz, yz, xz and xy once each, not {labels!r}")
    return C[np.ix_(np.argsort(order), np.argsort(order))]

"""What the text around a matrix says about it: the order of its components, and a common factor.

A title is skipped. A line that could change what the numbers mean is either followed or refused.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

#: The labels that a row or a column may have, for each Voigt index.
_LABELS = ("xx 11 x", "yy 22 y", "zz 33 z", "yz zy 23 32", "xz zx 13 31", "xy yx 12 21")
_COMPONENTS = {label: index for index, labels in enumerate(_LABELS) for label in labels.split()}
#: Such as xy, S12, sigma_xy or, as in ANSYS, SX.
_LABEL = re.compile(
    r"(?:[sect]|le|ep(?:el|to|s|silon)?|sig(?:ma)?|tau|gamma|stress|strain|[\u03b1-\u03c9])?"
    r"([xyz]{1,2}|[123]{2})|\w*?(?:_|(?<![\dxyz]))([123]{2})|\w*_([xyz]{1,2})"
)
_NUMBER = r"(?:10\s*\^\s*[+-]?\d{1,3}|\d+\.?\d*(?:e[+-]?\d+)?)"
_TIMES = r"(?:\.?\*|[x\xd7\xb7])"
#: A line that is nothing but a factor, as in MATLAB's output and in code around the brackets.
_FACTOR = re.compile(
    rf"(?:\w+\s*=)?\s*(?:({_NUMBER})\s*{_TIMES}\s*(?:[a-z_.]+\()?|(?:{_TIMES}|(/))\s*({_NUMBER});?)"
)
#: Text that may scale the numbers.
_SCALING = re.compile(
    r"\d\s*\*(?!\*)|(?<!\*)\*\s*\(?\d|10\s*(\^|\*\*)"  # 1e4 *, * 1e4, 10^4
    r"|(?<![\w.])(?<!\d )[x\xd7]\s?(1[0e]|0\.)(?!\d*\s?[x\xd7])"  # x 1000, but not 6 x 10
    r"|(?<![\d/])/\s*1(00|e)|^\W*[\d.,]+e[+-]?\d+\W*$"  # / 1000, or 1e4 by itself
    r"|(?<!formation )\b(scaled?|factor|multipl\w+|divided?|times|units of)\b\W*(by |is |of )?\d"
    r"|\bin (thousands|millions)"
)
_OTHER_FORM = re.compile(
    r"mandel\b|kelvin\W+(notation|form|basis)|tensor(ial)? shear|^(?!.*stiffness).*compliance\b"
    r"|\binv(erse)?\s*[(\[]"
)
_OTHER_ORDER = re.compile(
    r"^(?!.*voigt).*(\border(ing)?\s*[:=]"
    r"|(abaqus|ansys|nastran|dyna|vtk|paper)\W*s? (order|notation))"
)


def component(label: str | None) -> int:
    """The Voigt index that a label names, or -1."""
    found = _LABEL.fullmatch(re.sub(r"[^\w]", "", label or ""))
    return _COMPONENTS.get(found[found.lastindex or 0], -1) if found else -1


def order_of(labels: Sequence[str | None]) -> list[int] | None:
    """The Voigt index of each of six labels; None unless they name every component once."""
    ends = [(label or "").strip(":.")[-2:] for label in labels]
    for indices in (list(map(component, labels)), [_COMPONENTS.get(end, -1) for end in ends]):
        if sorted(indices) == list(range(6)):
            return indices
    return None


def _labels_in(line: str) -> list[str]:
    """The labels of components, unless the line gives them values, as in "E11 = 7, G12 = 3"."""
    if len(re.findall(r"=\s*[+-]?\.?\d", line)) > 2 and not re.search(r"\b[1-6]\s*=", line):
        return []
    words = re.findall(r"\w+", re.sub(r"[{}]", "", line))
    return [word for word in words if component(word) >= 0]


def order_in(line: str) -> list[int] | None:
    """The order that a line states, if it does."""
    labels = _labels_in(line)
    if not labels or sum(label.startswith("g") and label[1] != "a" for label in labels) > 1:
        return None  # shear moduli come in any order, whatever that of the matrix
    for chosen in (labels, [each for each in labels if len(each) > 1], line.split()[-6:]):
        if order := order_of(chosen):
            return order
    return None


def factor_in(line: str) -> float | None:
    """The common factor that a line states, if that is all it does."""
    if not (found := _FACTOR.fullmatch(re.sub(r"[\[\]]|\)(?!\S)|^\s*\(", " ", line).strip())):
        return None
    value = float(re.sub(r"10\s*\^\s*", "1e", found[1] or found[3]))
    return (1 / value if found[2] else value) if value else None


def check_harmless(line: str, is_heading: bool) -> None:
    """Raise if a line that is to be skipped could change the meaning of the numbers."""
    shown = repr(" ".join(line.split())[:60])
    if _SCALING.search(line):
        raise ValueError(
            f"{shown} may scale its numbers; remove that, or put a factor on a line of its own, "
            "as in '1e4 *'"
        )
    if _OTHER_FORM.search(line):
        raise ValueError(
            f"{shown} says that it is not a stiffness with engineering shear; convert it to one, "
            "and remove that line"
        )
    named = [label for label in _labels_in(line) if not label.isdigit() or line.count(" ") < 7]
    shears = sum(component(label) >= 3 for label in named)
    if (
        is_heading
        and not order_in(line)
        and (_OTHER_ORDER.search(line) or (shears > 1 and len(named) > 3))
    ):
        raise ValueError(
            f"{shown} may give an order, but does not name each component once; write it as in "
            "'xx yy zz xy yz xz'"
        )

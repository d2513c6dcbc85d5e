"""The flags that give the materials and the physics, and :class:`Scan`'s arguments for them."""

from __future__ import annotations

import functools
import os
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from typing import Any

from ...io.matrix import load_matrix
from ...materials import Anisotropic, Fluid, Isotropic, Material, conductivity_constants
from ...physics._physics import PHYSICS
from ...scans._assignment import ONE_KIND
from ...scans.phases import Coefficient, isotropic
from .._flags import coefficient, finite_number, numbers, positive_number
from .._messages import PROPERTIES, as_flags

_RANGE = r"\s*(-?\d+)\s*(?:-\s*(-?\d+)\s*)?"
#: The start of ``1,4-9=VALUE``.
_LABELS = re.compile(rf"{_RANGE}(,{_RANGE})*=", re.ASCII)

#: One use of a flag: its ranges of labels, or none if it describes the one solid, and its value.
_Use = tuple[list[range], Any]


def add_flags(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "materials and physics",
        "LABELS is such as 87, 1,3 or 1-200; repeat a flag for other labels. Without LABELS=, the "
        "cell is one solid and void. By default, labels have the materials of a raw file's .nf.",
    ).add_argument
    text = (
        "what to compute; may be repeated (default: what the flags below describe, or else the "
        "sidecar's analysis, or else elasticity)"
    )
    add("--physics", action="append", choices=PHYSICS, help=text)
    text = "Young's modulus of the one solid; C has the same unit (default: 1)"
    add("--young", "-E", type=float, metavar="E", help=text)
    add("--poisson", type=float, metavar="NU", help="Poisson's ratio of that solid (default: 0.3)")
    tensor = "a number, XX,YY,ZZ or XX,YY,ZZ,YZ,XZ,XY"
    for name, parse, text in (
        ("material", _material, "E,NU; void; fluid:BULK; or a file with a 6 x 6 stiffness"),
        ("conductivity", _conductivity, f"{tensor}; 0 insulates (default for one solid: 1)"),
        ("expansion", coefficient, f"the coefficient of thermal expansion: {tensor}"),
    ):
        use, form = functools.partial(_use, parse), f"[LABELS=]{PROPERTIES[name]}"
        add(f"--{name}", action="append", type=use, metavar=form, help=text)
    add("--materials-from", metavar="FILE.nf", help="take the labels' materials from this sidecar")
    text = "a row for each grain: its label, and Bunge's angles, a quaternion or a matrix"
    add("--orientations", metavar="FILE", help=text)
    add("--angles", choices=("degrees", "radians"), help="the unit of those (default: degrees)")


def add_yield_stress(parser: ArgumentParser) -> None:
    text = (
        "also find the strength along the axes and in shear, for this yield stress; labels that "
        "are not named never yield; may be repeated"
    )
    use = functools.partial(_use, positive_number)
    parser.add_argument(
        "--yield-stress", action="append", type=use, metavar="[LABELS=]Y", help=text
    )


def yield_stress(options: Namespace) -> Any:
    """The argument of :meth:`Scan.yield_strength`, or None."""
    if not (uses := options.yield_stress):
        return None
    if not all(value for _, value in uses):
        raise ValueError("--yield-stress takes a positive number; leave out a label that is void")
    return _merged("yield-stress", uses, any(labels for labels, _ in uses), "Y")


def names_labels(options: Namespace) -> bool:
    """Whether the flags themselves give materials by label."""
    uses = (use for name in PROPERTIES for use in getattr(options, name) or ())
    return options.materials_from is not None or any(labels for labels, _ in uses)


def arguments(options: Namespace) -> dict[str, Any]:
    """The arguments of :class:`Scan` for the materials and the physics."""
    by_label = names_labels(options)
    given = {
        n: _merged(n, uses, by_label, PROPERTIES[n])
        for n in PROPERTIES
        if (uses := getattr(options, n))
    }
    own = {n: value for n in ("young", "poisson") if (value := getattr(options, n)) is not None}
    if own:
        if by_label or options.material:
            twice = "and --material both describe the solid; keep one"
            raise ValueError(f"--{next(iter(own))} {as_flags(ONE_KIND) if by_label else twice}")
        given["material"] = Isotropic(**own)
    return given | {"materials_from": options.materials_from, "physics": options.physics}


def _merged(name: str, uses: list[_Use], by_label: bool, value_name: str) -> Any:
    """All uses of a flag as one argument: the solid's value, or one for each range of labels."""
    if not by_label:
        if len(uses) > 1:
            raise ValueError(
                f"--{name} is given twice for the one solid; for several materials, name their "
                f"labels, as in --{name} 1={value_name}"
            )
        return uses[0][1]
    merged: dict[range, Any] = {}
    for labels, value in uses:
        if not labels:
            raise ValueError(f"--{name} without LABEL= {as_flags(ONE_KIND)}")
        for span in labels:
            merged.pop(span, None)  # a range that is repeated must come last, to overrule others
            merged[span] = value
    return merged


def _use(parse: Callable[[str], Any], text: str) -> _Use:
    """Parse ``[LABELS=]VALUE``. Void is 0, as :class:`Scan` takes it."""
    prefix = match[0] if (match := _LABELS.match(text)) else ""
    labels = [range(int(a), int(b or a) + 1) for a, b in re.findall(_RANGE, prefix)]
    value = text.removeprefix(prefix)
    try:
        if not all(labels):
            raise ValueError("a range of labels must run upwards, as in 1-200")
        return labels, 0.0 if value.strip().lower() == "void" else parse(value)
    except (ValueError, OSError) as error:
        raise ArgumentTypeError(f"in {text!r}, {error}") from None


def _material(text: str) -> Material | float:
    if len(found := numbers(text)) == 2:
        return isotropic(*found)
    if text.lower().startswith("fluid:"):
        return Fluid(finite_number(text[6:]))
    if not os.path.isfile(path := os.path.expanduser(text)):  # a shell leaves a ~ after an = alone
        raise ValueError(
            "expected E,NU as in 1=210,0.3, or void as in 0=void, or a matrix's file that exists"
        )
    C = load_matrix(path)
    return Anisotropic((C + C.T) / 2)


def _conductivity(text: str) -> Coefficient:
    conductivity_constants([value := coefficient(text)])  # raises unless it is positive definite
    return value

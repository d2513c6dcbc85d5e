"""The flags of ``torch-homo optimize``: long ones, and homo3d's in all the spellings of gflags."""

from __future__ import annotations

import argparse
import inspect
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

from .._solver.symmetry.orbits import SYMMETRIES
from ..design import filters, objectives
from ..design._driver.recipes import FILTERINGS, INTERPOLATIONS, RECIPES
from ..design._driver.response import PHYSICS
from ..design.optimize import optimize
from ..materials import Isotropic
from . import design_start
from .options import sizes

_TRUTHS = dict.fromkeys(["true", "t", "yes", "y", "1"], True) | dict.fromkeys(
    ["false", "f", "no", "n", "0"], False
)


def _one_of(names: Iterable[str], **synonyms: Any) -> Callable[[str], Any]:
    """A parser of these names, in any case."""
    known = {name: name for name in names} | synonyms

    def parse(text: str) -> Any:
        if text.lower() not in known:
            raise argparse.ArgumentTypeError(f"expected one of {', '.join(known)}, not {text!r}")
        return known[text.lower()]

    return parse


def _interval(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(
            f"expected a number of steps, or 0 for never, not {text!r}"
        )
    return int(text)


class _Flag(NamedTuple):
    homo3d: str | None
    parse: Callable[[str], Any]  # bool: a switch, which also takes =true and =false
    text: str


_SYMMETRIES = [name or "none" for name in SYMMETRIES]

#: By group, each flag under the name that ``optimize`` has for it, if it has one.
_GROUPS: dict[str, dict[str, _Flag]] = {
    "the problem": {
        "objective": _Flag(
            "obj", _one_of(objectives.NAMES, npr="poisson"), ", ".join(objectives.NAMES)
        ),
        "resolution": _Flag("reso", sizes, "voxels an edge, or NXxNYxNZ"),
        "volume": _Flag("vol", float, "the solid fraction"),
        "symmetry": _Flag("sym", _one_of(_SYMMETRIES), ", ".join(_SYMMETRIES)),
        "young": _Flag("E", float, "the solid's Young's modulus"),
        "poisson": _Flag("mu", float, "the solid's Poisson's ratio"),
        "conductivity": _Flag(None, float, "the solid's conductivity"),
        "physics": _Flag(
            None, _one_of(PHYSICS), f"{', '.join(PHYSICS)}; by default what the objective needs"
        ),
        "min_feature": _Flag(None, float, "the thinnest wall or strut, in voxels"),
        "isotropic": _Flag(None, bool, "require an isotropic cell"),
        "target": _Flag(None, os.path.abspath, "match the matrix in this file, as the objective"),
        "target_conductivity": _Flag(None, str, "match K, XX,YY,ZZ or XX,YY,ZZ,YZ,XZ,XY instead"),
        "keep_solid": _Flag(
            None, os.path.abspath, "hold solid the voxels that are so in this file"
        ),
        "keep_void": _Flag(
            None, os.path.abspath, "hold void the voxels that are solid in this one"
        ),
    },
    "the search": {
        "recipe": _Flag(
            None, _one_of(RECIPES), "staged, the default, or the paper's plain loop: paper"
        ),
        "start": _Flag(
            "init", str, f"{', '.join(design_start.KINDS)}, or a file of any resolution"
        ),
        "start_file": _Flag("in", str, "that file, also if it has the name of a start"),
        "starts": _Flag(None, int, "how many random starts the staged recipe tries"),
        "seed": _Flag(None, int, "selects the random starts"),
        "periods": _Flag("initperiod", int, "the highest frequency of a random start"),
        "max_iterations": _Flag("N", int, "the most steps from a start to the result"),
        "tol": _Flag("relthres", float, "the relative residual of each step's solve"),
        "interpolation": _Flag(None, _one_of(INTERPOLATIONS), ", ".join(INTERPOLATIONS)),
        "periodic_filter": _Flag("periodfilt", bool, "whether the filter wraps around"),
    },
    "the paper's recipe, which any of these selects": {
        "stop_threshold": _Flag(
            "finthres", float, "stop after three relative changes in a row below this"
        ),
        "filtering": _Flag(None, _one_of(FILTERINGS), f"what is filtered: {', '.join(FILTERINGS)}"),
        "radius": _Flag("filter", float, "the filter's radius in voxels"),
        "kernel": _Flag(
            None, _one_of(filters.KERNELS), f"the filter's weights: {', '.join(filters.KERNELS)}"
        ),
        "penalty": _Flag(None, float, "the interpolation's exponent"),
        "move": _Flag("step", float, "the most that a density changes in a step"),
        "damping": _Flag("damp", float, "OC's exponent"),
    },
    "the run": {
        "output": _Flag(
            "prefix", str, "the folder; made if need be (default: design, then design-2 and so on)"
        ),
        "force": _Flag(None, bool, "replace an earlier result or an unfinished run in that folder"),
        "resume": _Flag(None, bool, "continue the unfinished run in that folder, with its flags"),
        "checkpoint_interval": _Flag(None, float, "the least time between checkpoints, in seconds"),
        "device": _Flag(None, str, "cpu, cuda, cuda:1, ..."),
        "quiet": _Flag(None, bool, "show no progress"),
        "log_density": _Flag("logrho", _interval, "write the density every K steps, into log/"),
        "log_sensitivity": _Flag("logsens", _interval, "the same for the sensitivity"),
        "log_stiffness": _Flag("logc", _interval, "the same for C"),
        "log_objective": _Flag("logobj", _interval, "the same for the objective"),
    },
}
_FLAGS = {name: flag for group in _GROUPS.values() for name, flag in group.items()}
_METAVARS: dict[object, str] = {
    float: "X",
    int: "N",
    sizes: "N",
    _interval: "K",
    bool: "BOOL",
    os.path.abspath: "FILE",
}
_PLACES = {"output": "FOLDER", "start": "START", "start_file": "FILE", "target_conductivity": "K"}

_PARAMETERS = inspect.signature(optimize).parameters
_DEFAULTS = {name: _PARAMETERS[name].default for name in _FLAGS if name in _PARAMETERS} | {
    "young": Isotropic().young,
    "poisson": Isotropic().poisson,
    "resume": False,
}

#: The flags that do not change the design.
OF_THE_RUN = tuple(_GROUPS["the run"])


def spelled(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def add_flags(
    parser: argparse.ArgumentParser, without: Collection[str] = (), several: Collection[str] = ()
) -> None:
    """Add all flags but those in ``without``. Those in ``several`` take lists of values.

    A flag that is not given is None, so that ``optimize`` and a resumed run keep their own.
    """
    parser.usage = "%(prog)s [flags]"
    parser.epilog = "homo3d's flags also work as -reso=128, --reso 128 and --reso=128."
    parser.add_argument("-help", action="help", help=argparse.SUPPRESS)
    for title, flags in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name, flag in flags.items():
            if name not in without:
                _add_flag(group, name, flag, name in several)


def _add_flag(group: argparse._ArgumentGroup, name: str, flag: _Flag, several: bool) -> None:
    default = _DEFAULTS.get(name)
    text = flag.text + (f" (default: {str(default).lower()})" if default else "")
    text += f" [homo3d: -{flag.homo3d}]" if flag.homo3d else ""
    how: dict[str, Any] = {"dest": name, "type": flag.parse}
    how["metavar"] = _PLACES.get(name) or _METAVARS.get(flag.parse, "NAME")
    how |= {"nargs": "+", "action": "extend"} if several else {}
    shown = how
    if flag.parse is bool:
        how |= {"type": _one_of([], **_TRUTHS), "nargs": "?", "const": True}
        shown = how if default else {"dest": name, "action": "store_const", "const": True}
    group.add_argument(*["-o"] * (name == "output"), spelled(name), help=text, **shown)
    # With one dash too, which argparse would otherwise read as -o and a folder in "-output=x".
    group.add_argument(spelled(name)[1:], help=argparse.SUPPRESS, **how)
    if flag.homo3d:
        group.add_argument(f"-{flag.homo3d}", f"--{flag.homo3d}", help=argparse.SUPPRESS, **how)
    if flag.homo3d and flag.parse is bool:
        negations = (f"-no{flag.homo3d}", f"--no{flag.homo3d}", spelled(f"no_{name}"))
        group.add_argument(
            *negations, dest=name, action="store_const", const=False, help=argparse.SUPPRESS
        )


def given(options: argparse.Namespace) -> dict[str, Any]:
    """The flags on the command line, as JSON holds them."""
    values = {name: getattr(options, name, None) for name in _FLAGS}
    return {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in values.items()
        if value is not None
    }


def with_defaults(flags: Mapping[str, Any]) -> dict[str, Any]:
    """Every flag. It is None if the recipe decides it."""
    cube = {"resolution": [_DEFAULTS["resolution"]] * 3}
    return dict.fromkeys(_FLAGS) | _DEFAULTS | cube | dict(flags)


def checked(stored: object) -> dict[str, Any]:
    """Flags from a file, which may have been edited, parsed as on the command line."""
    if not isinstance(stored, Mapping) or not stored.keys() <= _FLAGS.keys():
        raise ValueError("it does not hold the flags of this command")
    flags = {}
    for name, value in stored.items():
        parse = _one_of([], **_TRUTHS) if _FLAGS[name].parse is bool else _FLAGS[name].parse
        try:
            parsed = parse("x".join(map(str, value)) if isinstance(value, list) else str(value))
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"{name}: {error}") from None
        flags[name] = list(parsed) if isinstance(parsed, tuple) else parsed
    return flags

"""The flags of ``optimize`` and ``sweep``: our own, and homo3d's in all the spellings of gflags.

A new flag is a row of ``_GROUPS``. If :func:`optimize` has an argument of the same name, the flag
takes its default and is passed on to it.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import os
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Collection, Iterable, Mapping
from os.path import abspath
from typing import Any, NamedTuple

from ...design import filters, objectives
from ...design._driver.recipes import RECIPES
from ...design._driver.response import PHYSICS
from ...design.optimize import optimize
from ...design.options import FILTERINGS, INTERPOLATIONS
from ...design.parametrizations import starts
from ...materials import Isotropic
from .._flags import SYMMETRIES, components, numbers, sizes
from .._messages import flag, note

#: The flags of a run that were given, by name, with values that JSON can hold.
Flags = dict[str, Any]

STARTS = (*starts.KINDS, "noise")
#: The starts in lower case. A seed replays any run, so homo3d's replayed start is the random one.
_START_NAMES = {kind.lower(): kind for kind in STARTS}
_START_NAMES |= dict.fromkeys(["rand", "randc", "reprandc"], "random")
#: homo3d's names for a start that comes from ``-in FILE``.
_FROM_FILE = ("manual", "interp")


class _Flag(NamedTuple):
    """A flag's parser, its help, its name in homo3d, and what the help calls its value."""

    parse: Callable[[str], Any]
    text: str
    homo3d: str | None = None
    metavar: str | None = None


def _one_of(known: Mapping[str, Any]) -> Callable[[str], Any]:
    """A parser that takes these words, in upper or lower case, and gives what they stand for."""

    def parse(text: str) -> Any:
        if text.lower() not in known:
            raise ArgumentTypeError(f"expected one of {', '.join(known)}, not {text!r}")
        return known[text.lower()]

    return parse


def _choice(names: Iterable[str], text: str, homo3d: str | None = None, **synonyms: str) -> _Flag:
    """A flag that takes one of these names. They are listed after ``text`` in the help."""
    parse = _one_of({name: name for name in names} | synonyms)
    return _Flag(parse, f"{text}: {', '.join(names)}", homo3d)


def _interval(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a number of steps, or 0 for never, not {text!r}")
    return int(text)


def _direction(text: str) -> str:
    """It stays text, as the files of a run store it."""
    if text.lower() not in ("x", "y", "z") and len(numbers(text)) != 3:
        raise ArgumentTypeError(f"expected x, y, z or a vector such as 1,1,0, not {text!r}")
    return text.lower()


def _stress(text: str) -> str:
    if text.lower() != "worst":
        components(text)
    return text.lower()


#: The parser of a switch, which as in gflags may be given a value.
_switch = _one_of(
    dict.fromkeys(["true", "t", "yes", "y", "1"], True)
    | dict.fromkeys(["false", "f", "no", "n", "0"], False)
)

#: The flags that do not change the design.
RUN_FLAGS = {
    "output": _Flag(str, "the folder (default: design, then design-2, ...)", "prefix", "FOLDER"),
    "force": _Flag(_switch, "replace an earlier result or an unfinished run in that folder"),
    "resume": _Flag(_switch, "continue the unfinished run in that folder, with its flags"),
    "checkpoint_interval": _Flag(float, "the least time between checkpoints, in seconds"),
    "device": _Flag(str, "cpu, cuda, cuda:1, ..."),
    "quiet": _Flag(_switch, "show no progress"),
    "log_density": _Flag(_interval, "write the density every K steps, into log/", "logrho"),
    "log_sensitivity": _Flag(_interval, "write the sensitivity every K steps", "logsens"),
    "log_stiffness": _Flag(_interval, "write C every K steps", "logc"),
    "log_objective": _Flag(_interval, "write the objective every K steps", "logobj"),
}
_GROUPS = {
    "the problem": {
        "objective": _choice(objectives.NAMES, "what to optimize", "obj", npr="poisson"),
        "resolution": _Flag(sizes, "voxels along each edge, or NXxNYxNZ", "reso"),
        "volume": _Flag(float, "the solid fraction", "vol"),
        "symmetry": _choice(SYMMETRIES, "the cell's symmetry", "sym"),
        "young": _Flag(float, "Young's modulus of the solid", "E"),
        "poisson": _Flag(float, "Poisson's ratio of the solid", "mu"),
        "conductivity": _Flag(float, "the conductivity of the solid, in any unit"),
        "physics": _choice(PHYSICS, "what to solve, if not just what the objective needs"),
        "yield_stress": _Flag(float, "the yield stress of the solid, in the unit of any strength"),
        "drain": _Flag(
            float, "no closed cavity: a ball D voxels across gets everywhere", None, "D"
        ),
        "one_piece": _Flag(
            _switch, "prefer one piece that spans the cell (default: unless --target)"
        ),
        "direction": _Flag(
            _direction, "that of the objective young: x, y, z or X,Y,Z", None, "AXIS"
        ),
        "stress": _Flag(
            _stress,
            "that of a strength, such as xx=1,xy=0.5, or worst (default: xx=1)",
            None,
            "STRESS",
        ),
        "min_strength": _Flag(float, "require this yield strength under that stress"),
        "min_feature": _Flag(float, "the thinnest wall or strut, in voxels"),
        "isotropic": _Flag(_switch, "require an isotropic cell"),
        "target": _Flag(abspath, "match the stiffness in this file, in place of an objective"),
        "target_conductivity": _Flag(str, "match K, XX,YY,ZZ or XX,YY,ZZ,YZ,XZ,XY", metavar="K"),
        "keep_solid": _Flag(abspath, "the solid voxels of this file stay solid"),
        "keep_void": _Flag(abspath, "the solid voxels of this file stay void"),
    },
    "the search": {
        "recipe": _choice(RECIPES, "the staged search (the default) or the paper's plain loop"),
        "start": _Flag(str, f"{', '.join(STARTS)}, or a file of any resolution", "init", "START"),
        "start_file": _Flag(str, "start from this file, whatever its name", "in", "FILE"),
        "starts": _Flag(int, "how many random starts the staged recipe tries"),
        "seed": _Flag(int, "selects the random starts"),
        "periods": _Flag(int, "the highest frequency of a random start", "initperiod"),
        "max_iterations": _Flag(int, "the most steps from a start to the result", "N"),
        "tol": _Flag(float, "the relative residual of each step's solve", "relthres"),
        "interpolation": _choice(INTERPOLATIONS, "how the stiffness depends on the density"),
        "periodic_filter": _Flag(_switch, "whether the filter wraps around the cell", "periodfilt"),
    },
    "the paper's recipe; without --recipe, any of these flags selects it": {
        "stop_threshold": _Flag(
            float, "stop after 3 relative changes in a row below X", "finthres"
        ),
        "filtering": _choice(FILTERINGS, "what is filtered"),
        "radius": _Flag(float, "the filter's radius in voxels", "filter"),
        "kernel": _choice(filters.KERNELS, "the filter's weights"),
        "penalty": _Flag(float, "the exponent of the interpolation"),
        "move": _Flag(float, "the most that a density changes in a step", "step"),
        "damping": _Flag(float, "the exponent of the optimality criteria (OC) update", "damp"),
    },
    "the run": RUN_FLAGS,
}
_FLAGS = {name: row for group in _GROUPS.values() for name, row in group.items()}
#: The switches that have a negation, such as --no-one-piece.
_USUALLY_ON = ("periodic_filter", "one_piece")
_METAVARS = {float: "X", int: "N", sizes: "N", _interval: "K", _switch: "BOOL", abspath: "FILE"}

#: The default of each flag that goes to :func:`optimize`. It is None if the recipe decides.
DEFAULTS = dataclasses.asdict(Isotropic()) | {
    name: parameter.default
    for name, parameter in inspect.signature(optimize).parameters.items()
    if name in _FLAGS and name != "resume"
}
DEFAULTS["resolution"] = [DEFAULTS["resolution"]] * 3


def add_flags(
    parser: ArgumentParser, without: Collection[str] = (), several: Collection[str] = ()
) -> None:
    """Add all flags but those in ``without``. Those in ``several`` take lists of values.

    A flag that is not given is None, so that a resumed run can keep the value that it had.
    """
    parser.usage = "%(prog)s [flags]"
    parser.epilog = "homo3d's flags also work as -reso=128, --reso 128 and --reso=128."
    parser.add_argument("-help", action="help", help=SUPPRESS)
    for title, rows in _GROUPS.items():
        group = parser.add_argument_group(title)
        for name in rows:
            if name not in without:
                _add_flag(group.add_argument, name, name in several)
    # homo3d's flags that have no counterpart; :func:`given` deals with them.
    add = functools.partial(parser.add_argument, help=SUPPRESS)
    add("-test", "--test")
    for name in ("usesym", "managedmem"):
        add(f"-{name}", f"--{name}", type=_switch, nargs="?", const=True)
        add(f"-no{name}", f"--no{name}", dest=name, action="store_const", const=False)


def _add_flag(add: Callable[..., object], name: str, several: bool) -> None:
    """Add one spelling that the help shows, and the others hidden."""
    (parse, text, homo3d, metavar), default = _FLAGS[name], DEFAULTS.get(name)
    text += f" (default: {_spelled(default).lower()})" if default else ""
    text += f" [homo3d: -{homo3d}]" if homo3d else ""
    how: dict[str, Any] = {"type": parse, "metavar": metavar or _METAVARS.get(parse, "NAME")}
    how |= {"nargs": "+", "action": "extend"} if several else {}
    how |= {"nargs": "?", "const": True} if parse is _switch else {}
    shown = (
        {"action": "store_const", "const": True}
        if parse is _switch and name not in _USUALLY_ON
        else how
    )
    add(*["-o"] * (name == "output"), flag(name), help=text, **shown)
    hidden = {"dest": name, "help": SUPPRESS}
    # With one dash too; otherwise argparse would read "-output=x" as -o and the folder "utput=x".
    add(flag(name)[1:], **hidden, **how)
    if homo3d:
        add(f"-{homo3d}", f"--{homo3d}", **hidden, **how)
    if name in _USUALLY_ON:
        negations = [f"-no{homo3d}", f"--no{homo3d}"] * bool(homo3d)
        add(*negations, flag(f"no_{name}"), action="store_const", const=False, **hidden)


def given(options: Namespace) -> Flags:
    """The flags on the command line, with ``start`` as one of ``STARTS`` or an absolute path."""
    flags = {name: value for name in _FLAGS if (value := getattr(options, name, None)) is not None}
    if options.test not in (None, "none"):
        raise ValueError(
            "-test runs homo3d's own experiments, which do not exist here; leave it out"
        )
    if options.managedmem:
        note("-managedmem has no effect: torch allocates the memory, and none of it is managed")
    if options.usesym is False:
        flags["symmetry"] = "none"
    start, file = flags.get("start"), flags.pop("start_file", None)
    if file is not None:
        if start is not None and start.lower() not in _FROM_FILE:
            raise ValueError(f"the start is both {start} and the file {file}; give only one")
        flags["start"] = abspath(file)
    elif start is not None:
        if start.lower() in _FROM_FILE:
            raise ValueError(f"the start {start} reads a file; name it with -in FILE")
        if not (start.lower() in _START_NAMES or os.path.exists(start)):
            raise ValueError(f"the start {start} is no file, and none of {', '.join(STARTS)}")
        flags["start"] = _START_NAMES.get(start.lower(), abspath(start))
    return flags


def checked(stored: object) -> Flags:
    """Flags from a file, which may have been edited, parsed as on the command line."""
    if not isinstance(stored, Mapping) or not stored.keys() <= _FLAGS.keys():
        raise ValueError("it does not hold the flags of this command")
    flags = {}
    for name, value in stored.items():
        try:
            flags[name] = _FLAGS[name].parse(_spelled(value))
        except ArgumentTypeError as error:
            raise ValueError(f"{name}: {error}") from None
    return flags


def _spelled(value: object) -> str:
    """A flag's value as the command line spells it."""
    return "x".join(map(str, value)) if isinstance(value, list) else str(value)

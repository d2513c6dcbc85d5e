"""Describes the package's interface as JSON, and finds what a later one has taken away."""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
from pathlib import Path
from unittest import mock

from torch_homo.cli import main

RECORD = Path(__file__).with_name("interface.json")

#: Each flag's parser is tried on these. What it once took, it must still take.
SAMPLES = ("0", "3", "-1", "0.5", "1e-3", "8x8x4", "8,8,4", "1:2", "word")
SAMPLES += ("1=2", "1=2,0.3", "1=void", "xx=0.01", "1,0,0,0,0,0")


def find(path):
    """The object that ``from a.b import c`` gives, for the path ``a.b.c``."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def spelled(value):
    """A default as text, which stays the same if its class moves or gains a field."""
    if type(value).__repr__ is object.__repr__:  # which has the module and an address
        return f"<{type(value).__name__}>"
    if not dataclasses.is_dataclass(value):
        return repr(value)
    pairs = [(each, getattr(value, each.name)) for each in dataclasses.fields(value)]
    changed = [f"{each.name}={own!r}" for each, own in pairs if own != each.default]
    return f"{type(value).__name__}({', '.join(changed)})"


def describe_parameters(function, skip=0):
    """Parameters by kind, each as ``name`` or ``name=default``. ``skip=1`` leaves out self."""
    found = {}
    for each in list(inspect.signature(function).parameters.values())[skip:]:
        default = "" if each.default is each.empty else f"={spelled(each.default)}"
        found.setdefault(each.kind.name.lower(), []).append(each.name + default)
    return found


def parameter_breaks(old, new):
    """Why a call that fits the old parameters would fail, or mean something else, with the new."""

    def defaults(parameters, *kinds):
        listed = [each.partition("=") for kind in kinds for each in parameters.get(kind, [])]
        return {name: default for name, _, default in listed}

    by_place = ("positional_only", "positional_or_keyword")
    by_name = ("positional_or_keyword", "keyword_only")
    before, now = (list(defaults(each, *by_place)) for each in (old, new))
    breaks = []
    if now[: len(before)] != before:
        breaks.append(f"the positional parameters were {before} and are {now}")
    for name in defaults(old, *by_name).keys() - defaults(new, *by_name).keys():
        breaks.append(f"{name} is no longer a keyword")
    breaks += [f"{k} is gone" for k in ("var_positional", "var_keyword") if k in old.keys() - new]
    before, now = (defaults(each, *by_place, "keyword_only") for each in (old, new))
    for name, default in now.items():
        if name not in before and not default:
            breaks.append(f"the new parameter {name} has no default")
        elif before.get(name) and before[name] != default:
            breaks.append(f"the default of {name} was {before[name]} and is {default or 'gone'}")
    return breaks


def is_ours(kind):
    return kind.__module__.partition(".")[0] == "torch_homo"


def describe(thing):
    """A function or a class, without the class's methods and properties."""
    if not inspect.isclass(thing):
        return {"parameters": describe_parameters(thing)}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__[1:-1]]}
    bases = [base.__name__ for base in thing.__mro__[1:-1] if not is_ours(base)]
    found = {"bases": [name for name in bases if name != "Generic"]}
    found["parameters"] = describe_parameters(thing)
    if dataclasses.is_dataclass(thing):
        found["fields"] = [each.name for each in dataclasses.fields(thing) if each.name[0] != "_"]
    elif issubclass(thing, tuple):
        found["tuple"] = list(thing._fields)  # these are unpacked, so even one more is a change
    return found


def describe_member(owner, name):
    """A method, a property or a constant of a class."""
    member = inspect.getattr_static(owner, name)
    if isinstance(member, classmethod | staticmethod):
        return {"kind": "class method", "parameters": describe_parameters(getattr(owner, name))}
    if inspect.isfunction(member):
        return {"kind": "method", "parameters": describe_parameters(member, skip=1)}
    return {"kind": "attribute"}


def command_parsers():
    """The parser of ``torch-homo`` and of each command, caught as ``main`` is about to use it."""

    class Caught(BaseException):
        pass

    def catch(parser, *_, **__):
        raise Caught(parser)

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_known_args", catch):
            main(["info"])
    except Caught as caught:
        (top,) = caught.args
    (commands,) = (each for each in top._actions if each.nargs == argparse.PARSER)
    return {"torch-homo": top} | {f"torch-homo {n}": p for n, p in commands.choices.items()}


def describe_flags(parser):
    """Every spelling of every flag, and the positional arguments as ``#1``, ``#2`` and so on."""
    found, places = {}, iter(range(1, 100))
    for action in parser._actions:
        if action.nargs == argparse.PARSER:
            continue
        about = {"nargs": action.nargs, "default": spelled(action.default)}
        about |= {"const": spelled(action.const), "required": action.required}
        about["repeats"] = isinstance(action, argparse._AppendAction)
        # Spellings that set the same option must go on doing so, whatever its name in the code.
        same = [each for each in parser._actions if each.dest == action.dest]
        about["sets_the_same_as"] = [name for each in same for name in each.option_strings]
        if action.nargs != 0:
            about |= _values(action)
        for name in action.option_strings or [f"#{next(places)}"]:
            found[name] = about
    return found


def _values(action):
    """A flag's choices, each with what it stands for, or else the samples that it takes."""
    if action.choices is not None:
        return {"choices": {str(each): each for each in action.choices}}
    parse, taken = action.type or str, []
    try:
        parse("?")
    except (argparse.ArgumentTypeError, ValueError) as error:
        if str(error).startswith("expected one of "):  # a parser that has the choices itself
            words = str(error).removeprefix("expected one of ").rpartition(", not ")[0].split(", ")
            return {"choices": {word: parse(word) for word in words}}
    for word in SAMPLES:
        with contextlib.suppress(argparse.ArgumentTypeError, ValueError):
            parse(word)
            taken.append(word)
    return {"takes": taken}


def breaks(old, new):
    """What the new description of a name, a member or a flag no longer offers."""
    found = []
    for key, before in old.items():
        now = new.get(key)
        if key == "parameters":
            found += parameter_breaks(before, now or {})
        elif key in ("bases", "fields", "takes", "sets_the_same_as"):
            found += [f"{key} has lost {each}" for each in before if each not in (now or ())]
        elif key == "choices":
            lost = [word for word in before if (now or {}).get(word) != before[word]]
            found += [f"the choice {word} is gone or has another meaning" for word in lost]
        elif now != before and (key, now) != ("required", False):
            found.append(f"{key} was {before} and is {now}")
    return found

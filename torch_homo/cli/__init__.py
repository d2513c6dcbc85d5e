"""The ``torch-homo`` command. Progress and errors go to standard error."""

from __future__ import annotations

import argparse
import contextlib
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import torch

from .. import __version__
from .._backend import BuildError
from .._distributed import torchrun
from .._distributed.launch import joined
from .._distributed.ranks import ALONE, RankError
from .._solver.report import ConvergenceError
from . import export, homogenize, machine, optimize, sweep

#: What a user can cause. Anything else is a fault of the program, and keeps its traceback.
_MISTAKES = (
    ValueError,
    OSError,
    MemoryError,
    ModuleNotFoundError,
    torch.OutOfMemoryError,
    BuildError,
    ConvergenceError,
    RankError,
)
#: The commands that the ranks of a ``torchrun`` job share. Each rank builds, for its own machine.
_SHARED = ("optimize", "sweep", "homogenize")


class _Parser(argparse.ArgumentParser):
    """One line for a mistake, and no abbreviations, which a later flag could make ambiguous."""

    def __init__(self, **options: object) -> None:
        super().__init__(allow_abbrev=False, **options)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {_one_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with torchrun.parsing():
        options = _parse(argv)
    if torchrun.follows() and options.command not in (*_SHARED, "build"):
        return 0
    return _run(options)


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="torch-homo", description="Homogenize and design periodic microstructures."
    )
    parser.add_argument("--version", action="version", version=f"torch_homo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary, configure in (
        ("optimize", "design a cell; write it, its stiffness and a report", optimize.configure),
        ("sweep", "design cells for many seeds, volumes and objectives", sweep.configure),
        ("homogenize", "print the effective tensors of a cell or scan", homogenize.configure),
        ("export", "convert a field or a matrix to other files", export.configure),
        ("build", "compile the kernels now rather than on first use", machine.configure_build),
        ("info", "show versions, kernels and the memory that a size needs", machine.configure_info),
    ):
        configure(commands.add_parser(name, help=summary, description=f"{summary.capitalize()}."))
    options, unknown = parser.parse_known_args(argv)
    if options.command == "export":  # argparse drops the names that follow a flag
        options.targets += [word for word in unknown if not word.startswith("-")]
        unknown = [word for word in unknown if word.startswith("-")]
    if unknown:  # the command's own help lists its flags
        commands.choices[options.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return options


def _run(options: argparse.Namespace) -> int:
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # a file's name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    voice = torchrun.Voice(ALONE)
    with contextlib.ExitStack() as stack:  # an error is told before the ranks part
        try:
            if options.command in _SHARED:
                voice = torchrun.Voice(stack.enter_context(joined(options.device or "cpu")))
            with torchrun.silenced(voice.ranks.rank > 0 or torchrun.follows()):
                options.run(options)
            sys.stdout.flush()
        except BrokenPipeError:  # as after `| head`; Python would else report it again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except _MISTAKES as error:
            voice.tell(f"error: {_message(error)}")
            return 1
        except KeyboardInterrupt as stop:  # a command may say how to go on
            voice.tell(_one_line(str(stop)) or "interrupted")
            return 130
    return 0


def _message(error: Exception) -> str:
    if isinstance(error, BuildError):  # it quotes the compiler
        return str(error)
    if isinstance(error, OSError) and error.strerror and error.filename is not None:
        return _one_line(f"{error.filename}: {error.strerror}")
    if isinstance(error, ModuleNotFoundError) and error.name:
        package = error.name.partition(".")[0]
        return f"{error}; run `pip install {'pillow' if package == 'PIL' else package}`"
    return _one_line(
        str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))
    )


def _one_line(text: str) -> str:
    """A name from a file or the command line can hold line breaks and terminal codes."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)

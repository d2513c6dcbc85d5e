"""The ``torch-homo`` command: flags and printing. The work is done by the library.

Each command is a module with ``configure(parser)``, which adds its flags, and ``run(options)``.
A flag that several commands have is added in one place:

- ``_scan/flags.py``: reading, cropping and solving a field, for ``homogenize`` and ``export``;
- ``_scan/material_flags.py``: the materials and the physics, for the same two;
- ``_design/flags.py``: a table of the flags of ``optimize`` and ``sweep``;
- ``_flags.py``: the rest, and the parsers of sizes, lengths and numbers.

Results go to standard output. Progress, notes on files and errors go to standard error.
"""

from __future__ import annotations

import contextlib
import io
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from typing import NoReturn

import torch

from .. import __version__
from .._backend import BuildError
from .._distributed import torchrun
from .._distributed.launch import joined
from .._distributed.ranks import ALONE, RankError
from .._solver.report import ConvergenceError
from . import _build, _info
from ._design import optimize, sweep
from ._messages import one_line
from ._scan import export, homogenize

_COMMANDS = {
    "optimize": (optimize, "design a cell; write it, its stiffness and a report"),
    "sweep": (sweep, "design cells for many seeds, volumes and objectives"),
    "homogenize": (homogenize, "print the effective tensors of a cell, scan or mesh"),
    "export": (export, "convert a field or a matrix to other files"),
    "build": (_build, "compile the kernels now rather than on first use"),
    "info": (_info, "show versions, kernels and the memory that a size needs"),
}
#: The commands whose work the ranks of a ``torchrun`` job share; they get ``options.ranks``. Of
#: the others, every rank runs ``build``, for its own machine, and only rank 0 runs the rest.
_DISTRIBUTED = ("optimize", "sweep", "homogenize")
#: The errors that a user can cause. Any other is a fault of the program, and keeps its traceback.
_USER_ERRORS = (
    ValueError,
    OSError,
    MemoryError,
    ModuleNotFoundError,
    torch.OutOfMemoryError,
    BuildError,
    ConvergenceError,
    RankError,
)


class _Parser(ArgumentParser):
    """Reports a mistake in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {one_line(message)} (see {self.prog} --help)\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with torchrun.parsing():
        options = _parse(argv)
    if torchrun.is_other_rank() and options.command not in (*_DISTRIBUTED, "build"):
        return 0
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file's name may not fit the encoding
    options.ranks = ALONE
    errors = torchrun.ErrorReporter(ALONE)
    with contextlib.ExitStack() as stack:  # an error is reported while the ranks are still joined
        try:
            if options.command in _DISTRIBUTED:
                options.ranks = stack.enter_context(joined(options.device or "cpu"))
                errors = torchrun.ErrorReporter(options.ranks)
            with torchrun.silenced(options.ranks.rank > 0 or torchrun.is_other_rank()):
                options.run(options)
            sys.stdout.flush()
        except BrokenPipeError:  # as after `| head`; otherwise Python reports it again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except _USER_ERRORS as error:
            errors.report(f"error: {_message(error)}")
            return 1
        except KeyboardInterrupt as stop:  # a command may add how to continue
            errors.report(one_line(str(stop)) or "interrupted")
            return 130
    return 0


def _parse(argv: Sequence[str] | None) -> Namespace:
    # Abbreviated flags are refused, since a flag that is added later could make them ambiguous.
    about = "Homogenize and design periodic microstructures."
    parser = _Parser("torch-homo", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torch_homo {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (module, summary) in _COMMANDS.items():
        about = f"{summary.capitalize()}."
        command = commands.add_parser(name, help=summary, description=about, allow_abbrev=False)
        module.configure(command)
        command.set_defaults(run=module.run)
    options, unknown = parser.parse_known_args(argv)
    if options.command == "export":  # argparse drops the file names that follow a flag
        options.outputs += [word for word in unknown if not word.startswith("-")]
        unknown = [word for word in unknown if word.startswith("-")]
    if unknown:  # the command's parser reports them, so that the message points to its help
        commands.choices[options.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return options


def _message(error: Exception) -> str:
    if isinstance(error, BuildError):  # it quotes the compiler, on several lines
        return str(error)
    if isinstance(error, OSError) and error.strerror and error.filename is not None:
        return one_line(f"{error.filename}: {error.strerror}")
    if isinstance(error, ModuleNotFoundError) and error.name:
        package = error.name.partition(".")[0]
        return f"{error}; run `pip install {'pillow' if package == 'PIL' else package}`"
    fallback = "out of memory" if isinstance(error, MemoryError) else repr(error)
    return one_line(str(error) or fallback)

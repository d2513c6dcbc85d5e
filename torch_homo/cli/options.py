"""What several commands share: flags, the types of their values, and lines of progress."""

from __future__ import annotations

import argparse
import math
import sys

from .._solver.symmetry.orbits import SYMMETRIES


def _words(text: str) -> list[str]:
    return text.lower().replace(",", "x").split("x")


def sizes(text: str) -> tuple[int, ...]:
    """Three whole numbers, from three or from one for all."""
    try:
        numbers = tuple(map(int, _words(text)))
    except ValueError:
        numbers = ()
    if len(numbers) not in (1, 3) or min(numbers) < 1:
        raise argparse.ArgumentTypeError(f"expected a size such as 64 or 64x64x32, not {text!r}")
    return numbers * 3 if len(numbers) == 1 else numbers


def lengths(text: str) -> tuple[float, ...]:
    """One length, or three."""
    if len(_words(text)) not in (1, 3):
        raise argparse.ArgumentTypeError(f"expected a length such as 2.5 or 2x2x1, not {text!r}")
    return tuple(map(positive_number, _words(text)))


def finite_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise argparse.ArgumentTypeError(f"expected a number such as 0.5, not {text!r}")
    return number


def positive_number(text: str) -> float:
    if (number := finite_number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"expected a positive number, not {text!r}")
    return number


def add_cell_flags(parser: argparse.ArgumentParser, resolution: str | None, symmetry: str) -> None:
    """The grid, its symmetry and the device, with the given defaults."""
    parser.add_argument(
        "--resolution",
        type=sizes,
        default=resolution,
        metavar="N",
        help="voxels an edge, or NXxNYxNZ" + (" (default: %(default)s)" if resolution else ""),
    )
    add_solver_flags(parser, symmetry)


def add_solver_flags(parser: argparse._ActionsContainer, symmetry: str) -> None:
    """The cell's symmetry, with the given default, and the device."""
    parser.add_argument(
        "--symmetry",
        choices=[name or "none" for name in SYMMETRIES],
        default=symmetry,
        help="the cell's symmetry (default: %(default)s)",
    )
    parser.add_argument(
        "--device", default="cpu", help="cpu, cuda, cuda:1, ... (default: %(default)s)"
    )


def symmetry_of(options: argparse.Namespace) -> str | None:
    return None if options.symmetry == "none" else str(options.symmetry)


def progress(options: argparse.Namespace, text: str) -> None:
    if not options.quiet:
        print(text, file=sys.stderr, flush=True)


def note(text: str) -> None:
    """Something about a result that ``--quiet`` must not hide."""
    print(f"note: {text}", file=sys.stderr)

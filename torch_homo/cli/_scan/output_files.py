"""The files that ``homogenize`` and ``export`` are asked to write. A name says what it holds."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path

from ...io import matrix, mesh
from ...io._formats import formats
from .._flags import check_writable

#: For each kind of file, a function that writes one under a given name.
Writers = dict[str, Callable[[str], None]]

#: The endings of each kind of file. Of the kinds that a command allows, the first match decides.
SUFFIXES = {
    "field": tuple(formats.SUFFIXES),
    "mesh": mesh.SUFFIXES,
    "picture": (".png", ".jpg", ".jpeg"),
    "report": (".html", ".htm"),
    "matrix": matrix.SUFFIXES,
    "local fields": (".vti",),
}


def add_flags(parser: ArgumentParser, output_help: str) -> None:
    add = parser.add_argument
    add("-o", "--output", action="append", default=[], metavar="FILE", help=output_help)
    add("--name", help="the name of a card's material, or of a grid or dataset")
    add("--force", action="store_true", help="replace files that exist")
    add("--quiet", action="store_true", help="show no progress")


def kind_of(name: str, allowed: Collection[str] = SUFFIXES) -> str | None:
    """Which of the allowed kinds a file of this name is, if any."""
    path = Path(name)
    if formats.of_name(name) == "slices":
        kinds = ["field"]
    elif path.name == "C":  # homo3d's name for its raw matrix
        kinds = ["matrix"]
    else:
        kinds = [kind for kind in SUFFIXES if path.name.lower().endswith(SUFFIXES[kind])]
    return next((kind for kind in kinds if kind in allowed), None)


def check(names: Iterable[str], allowed: Collection[str], options: Namespace) -> dict[str, str]:
    """The kind of each file. Raises, before any work, if one cannot or must not be written."""
    kinds = {}
    for name in names:
        if (kind := kind_of(name, allowed)) is None:
            choices = "; ".join(f"{kind} {', '.join(SUFFIXES[kind])}" for kind in allowed)
            raise ValueError(f"cannot write {name} from {options.file}; the endings are: {choices}")
        kinds[name], path = kind, Path(name)
        for file in [path, path.with_suffix(".nf")] if formats.of_name(name) == "raw" else [path]:
            taken = any(file.iterdir()) if file.is_dir() else file.exists()
            if taken and not options.force:
                raise ValueError(f"{file} exists; choose another name, or pass --force")
        check_writable(path.absolute().parent, "choose another name")
    return kinds


def write(kinds: Mapping[str, str], writers: Writers, quiet: bool) -> None:
    """Write each file with the writer for its kind."""
    for name, kind in kinds.items():
        writers[kind](name)
        if not quiet:
            print(f"wrote {name}", file=sys.stderr)

"""The files that a command is asked to write, whose names say what they hold."""

from __future__ import annotations

import argparse
import os
from collections.abc import Collection, Sequence
from pathlib import Path

from ..io import matrix, mesh
from ..io._formats import formats

_SUFFIXES = {
    "field": tuple(formats.SUFFIXES),
    "mesh": mesh.SUFFIXES,
    "picture": (".png", ".jpg", ".jpeg"),
    "report": (".html", ".htm"),
    "matrix": matrix.SUFFIXES,
    "local fields": (".vti",),
}


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--name", help="the name of a card's material, or of a grid or dataset")
    parser.add_argument("--force", action="store_true", help="replace files that exist")
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def kind_of(target: str) -> str | None:
    if formats.of_name(target):
        return "field"
    path = Path(target)
    kinds = (kind for kind, suffixes in _SUFFIXES.items() if path.suffix.lower() in suffixes)
    return "matrix" if path.name == "C" else next(kinds, None)


def check(
    targets: Sequence[str], allowed: Collection[str], options: argparse.Namespace
) -> dict[str, str]:
    """The kind of each target. Before any work, this settles that writing them loses nothing."""
    kinds = {}
    for target in targets:
        local = "local fields" in allowed and Path(target).suffix.lower() == ".vti"
        if (kind := "local fields" if local else kind_of(target)) is None or kind not in allowed:
            choices = "; ".join(f"{kind} {', '.join(_SUFFIXES[kind])}" for kind in allowed)
            raise ValueError(
                f"cannot write {target} from {options.file}; the endings are: {choices}"
            )
        kinds[target], path = kind, Path(target)
        written = [path, path.with_suffix(".nf")] if formats.of_name(target) == "raw" else [path]
        for file in written:
            taken = any(file.iterdir()) if file.is_dir() else file.exists()
            if taken and not options.force:
                raise ValueError(f"{file} exists; choose another name, or pass --force")
        folder = next(parent for parent in path.absolute().parents if parent.exists())
        if not (folder.is_dir() and os.access(folder, os.W_OK | os.X_OK)):
            raise ValueError(f"{folder} is not a folder that can be written; choose another name")
    return kinds

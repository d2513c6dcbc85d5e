"""The output folder of ``torch-homo optimize``: choosing it, and the unfinished run in it."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._core.atomic import replacing
from ..io._text import read_text
from ..io.matrix import json_text
from . import design_flags
from .design_files import FILES, FORMAT_VERSION, SETTINGS
from .design_log import logs_in

CHECKPOINT = "checkpoint.npz"
#: It holds the run's flags, from its start until all results are written.
UNFINISHED = "unfinished.json"

_DEFAULT = "design"


def _is_unfinished(folder: Path) -> bool:
    return (folder / UNFINISHED).exists() or (folder / CHECKPOINT).exists()


def _has_result(folder: Path) -> bool:
    return any(os.path.lexists(folder / name) for name in FILES) or bool(logs_in(folder))


def for_new_run(asked: Path | None, force: bool) -> Path:
    """A folder that can be written without losing anything. This is settled before the run."""

    def is_free(folder: Path) -> bool:
        return force or not (_is_unfinished(folder) or _has_result(folder))

    defaults = (Path(_DEFAULT if n == 1 else f"{_DEFAULT}-{n}") for n in itertools.count(1))
    folder = asked or next(each for each in defaults if is_free(each) and not each.is_file())
    if not is_free(folder):
        what, more = (
            ("an unfinished run", "--resume or ")
            if _is_unfinished(folder)
            else ("an earlier result", "")
        )
        raise ValueError(f"{folder} holds {what}; choose another --output, or pass {more}--force")
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not (existing.is_dir() and os.access(existing, os.W_OK | os.X_OK)):
        raise ValueError(f"{existing} is not a folder that can be written; choose another --output")
    return folder


def to_resume(asked: Path | None) -> Path | None:
    """The folder with the unfinished run, if there is one."""
    if asked is not None:
        return asked if _is_unfinished(asked) else None
    defaults = (each for each in Path().iterdir() if re.fullmatch(rf"{_DEFAULT}(-\d+)?", each.name))
    folders = sorted(filter(_is_unfinished, defaults))
    if len(folders) > 1:
        raise ValueError(
            f"{', '.join(map(str, folders))} all hold unfinished runs; choose one with --output"
        )
    return folders[0] if folders else None


def store_flags(folder: Path, flags: Mapping[str, Any]) -> None:
    with replacing(folder / UNFINISHED) as aside:
        text = json_text({"format_version": FORMAT_VERSION, "flags": dict(flags)})
        aside.write_text(f"{text}\n", "ascii")


def stored_flags(folder: Path) -> dict[str, Any]:
    """The flags of the unfinished run in the folder, or else of the finished one."""
    path = folder / (UNFINISHED if _is_unfinished(folder) else SETTINGS)
    if not path.exists():
        return {}
    try:
        stored = json.loads(read_text(path))
        if not isinstance(stored, dict) or stored.get("format_version") != FORMAT_VERSION:
            raise ValueError(f"its format_version is not {FORMAT_VERSION}")
        return design_flags.checked(stored.get("flags"))
    except ValueError as error:
        raise ValueError(
            f"{path} cannot be read ({error}); pass --force instead of --resume to start over"
        ) from None


class Claim:
    """A new run's hold on its folder. Until its first step succeeds, that can be undone."""

    def __init__(self, folder: Path, flags: Mapping[str, Any]) -> None:
        self._folder, self.pending = folder, True
        self._made = [path for path in (folder, *folder.parents) if not path.exists()]
        self._aside = {
            folder / name: folder / f".partial-{name}" for name in (UNFINISHED, CHECKPOINT)
        }
        self._earlier = [path for path in self._aside if path.exists()]
        for path in reversed(self._earlier):
            path.replace(self._aside[path])
        try:
            store_flags(folder, flags)
        except OSError:
            self.undo()
            raise

    def confirm(self) -> None:
        """Drop an earlier run's checkpoint. Its result stays until there is a new one."""
        self.pending = False
        for path in self._earlier:
            self._aside[path].unlink()

    def undo(self) -> None:
        """Leave all as it was. The claim must still be pending."""
        for path in self._aside:
            path.unlink(missing_ok=True)
        for path in self._earlier:
            self._aside[path].replace(path)
        for path in self._made:
            with contextlib.suppress(OSError):
                path.rmdir()


def end(folder: Path) -> None:
    """Remove what only an unfinished run needs, and what a killed one left half written."""
    (folder / CHECKPOINT).unlink(missing_ok=True)
    for partial in folder.glob(".partial-*"):
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)
    (folder / UNFINISHED).unlink(missing_ok=True)

"""The output folder of ``torch-homo optimize``: choosing it, and the unfinished run in it."""

from __future__ import annotations

import contextlib
import itertools
import json
import os
import re
import shutil
from pathlib import Path

from ..._core.atomic import write_file
from ...io._text import read_text
from ...io.matrix import json_text
from .._flags import check_writable
from .files import FILES, FORMAT_VERSION, SETTINGS
from .flags import Flags, checked
from .log import logs_in

CHECKPOINT = "checkpoint.npz"
#: The file that holds a run's flags, from its start until all its results are written.
UNFINISHED = "unfinished.json"


def _is_unfinished(folder: Path) -> bool:
    return (folder / UNFINISHED).exists() or (folder / CHECKPOINT).exists()


def _contents(folder: Path) -> str | None:
    """What a new run would destroy in the folder, with the remedy; None if it is free."""
    if _is_unfinished(folder):
        return "an unfinished run; choose another --output, or pass --resume or --force"
    if any(os.path.lexists(folder / name) for name in FILES) or logs_in(folder):
        return "an earlier result; choose another --output, or pass --force"
    return None


def for_new_run(asked: Path | None, force: bool) -> Path:
    """The folder for a new run. Raises, before the run, unless it can be written without loss."""
    defaults = (Path("design" if n == 1 else f"design-{n}") for n in itertools.count(1))
    folder = asked or next(f for f in defaults if (force or not _contents(f)) and not f.is_file())
    if not force and (contents := _contents(folder)):
        raise ValueError(f"{folder} holds {contents}")
    check_writable(folder, "choose another --output")
    return folder


def to_resume(asked: Path | None) -> Path | None:
    """The folder with the unfinished run, if there is one."""
    if asked is not None:
        return asked if _is_unfinished(asked) else None
    defaults = (each for each in Path().iterdir() if re.fullmatch(r"design(-\d+)?", each.name))
    folders = sorted(filter(_is_unfinished, defaults))
    if len(folders) > 1:
        raise ValueError(
            f"{', '.join(map(str, folders))} all hold unfinished runs; choose one with --output"
        )
    return folders[0] if folders else None


def store_flags(folder: Path, flags: Flags) -> None:
    text = json_text({"format_version": FORMAT_VERSION, "flags": flags})
    write_file(folder / UNFINISHED, f"{text}\n")


def stored_flags(folder: Path) -> Flags:
    """The flags of the unfinished run in the folder, or else of the finished one."""
    path = folder / (UNFINISHED if _is_unfinished(folder) else SETTINGS)
    if not path.exists():
        return {}
    try:
        stored = json.loads(read_text(path))
        if not isinstance(stored, dict) or stored.get("format_version") != FORMAT_VERSION:
            raise ValueError(f"its format_version is not {FORMAT_VERSION}")
        return checked(stored.get("flags"))
    except ValueError as error:
        raise ValueError(
            f"{path} cannot be read ({error}); pass --force instead of --resume to start over"
        ) from None


class Claim:
    """Marks a folder as a new run's, and sets the files of an earlier unfinished run aside.

    The claim is pending until the run's first step has shown that its flags are valid. Until then
    it can be undone, so that a mistyped command destroys nothing.
    """

    def __init__(self, folder: Path, flags: Flags) -> None:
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
        """Delete the earlier run's checkpoint. An earlier result stays until there is a new one."""
        self.pending = False
        for path in self._earlier:
            self._aside[path].unlink()

    def undo(self) -> None:
        """Restore the folder, or remove it if it is new. The claim must still be pending."""
        for path in self._aside:
            path.unlink(missing_ok=True)
        for path in self._earlier:
            self._aside[path].replace(path)
        for path in self._made:
            with contextlib.suppress(OSError):
                path.rmdir()


def clean_up(folder: Path) -> None:
    """Remove what only an unfinished run needs, and what a killed one left half written."""
    (folder / CHECKPOINT).unlink(missing_ok=True)
    for partial in folder.glob(".partial-*"):
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)
    (folder / UNFINISHED).unlink(missing_ok=True)

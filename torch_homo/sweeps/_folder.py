"""The folder of a sweep: its settings, its runs, their checkpoints and the table."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._core.atomic import PathLike, write_file
from ..design._driver.archive import too_new
from ..design.result import Design
from ..io._text import read_text
from ..io.matrix import json_text
from . import runs, table
from .runs import FORMAT_VERSION, Job, SweepRun
from .table import TABLE

SETTINGS = "sweep.json"
_RUNS, _CHECKPOINTS, _LOCK = "runs", "checkpoints", ".lock"


class Folder:
    """Every rank reads the folder and writes its own runs. Only rank 0 makes other changes."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        # Caches by run file, since the table is rewritten each time that a run ends.
        self._runs: dict[Path, SweepRun] = {}
        self._rows: dict[Path, dict[str, Any]] = {}

    def run_file(self, job: Job) -> Path:
        return self.path / _RUNS / f"{job.name}.npz"

    def checkpoint(self, job: Job) -> Path:
        return self.path / _CHECKPOINTS / f"{job.name}.npz"

    def _files(self, part: str) -> list[Path]:
        return list((self.path / part).glob("[!.]*.npz"))

    def read(self) -> tuple[SweepRun, ...]:
        """The runs that have finished or failed so far, by objective, volume and seed."""
        files = self._files(_RUNS)
        self._runs = {file: self._runs.get(file) or runs.load(file) for file in files}
        return tuple(sorted(self._runs.values(), key=lambda run: run.job))

    def save(self, run: SweepRun, design: Design | None) -> None:
        """Store a run. One that failed keeps its checkpoint, and is later retried from there."""
        runs.save(run, design)
        if design is not None:
            self.checkpoint(run.job).unlink(missing_ok=True)

    def write_table(self) -> None:
        ended = self.read()
        self._rows = {run.path: self._rows.get(run.path) or table.row(run) for run in ended}
        table.save(self.path / TABLE, list(self._rows.values()))

    def refresh_table(self) -> None:
        """Write the table while the sweep runs. Any error is left to the final ``write_table``."""
        with contextlib.suppress(OSError, ValueError):
            self.write_table()

    def locked(self) -> contextlib.AbstractContextManager[Any]:
        """Keep other sweeps out of the folder. The lock is released even if this process dies."""
        from filelock import FileLock, Timeout

        self.path.mkdir(parents=True, exist_ok=True)
        try:
            return FileLock(self.path / _LOCK).acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"another sweep is running in {self.path}; let it end, or choose another folder"
            ) from None
        except NotImplementedError:  # some cluster file systems have no locks
            return contextlib.nullcontext()

    def stored_settings(self) -> dict[str, Any] | None:
        """The settings of the runs in the folder; None if it has only failed ones, or none."""
        path = self.path / SETTINGS
        if not path.exists() and (self.path / TABLE).exists() and not self._files(_RUNS):
            raise ValueError(f"{self.path} has a {TABLE} and is no sweep; choose another folder")
        if all(run.status == "failed" for run in self.read()) and not self._files(_CHECKPOINTS):
            return None
        try:
            stored = json.loads(read_text(path))
            if (version := stored["format_version"]) <= FORMAT_VERSION:
                return dict(stored["settings"])
        except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"{path} is missing or damaged ({error}), so the settings of the runs there are "
                "unknown; restore it, or choose another folder"
            ) from error
        raise too_new(path, version, FORMAT_VERSION)

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Store the settings of a new sweep, and delete the runs that failed under earlier ones."""
        for run in self.read():
            if run.status == "failed":
                run.path.unlink()
        text = json_text({"format_version": FORMAT_VERSION, "settings": dict(settings)})
        write_file(self.path / SETTINGS, f"{text}\n")

    def unfinished(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs left to do, those with a checkpoint first. Deletes their failed runs."""
        finished = {run.job for run in self.read() if run.status != "failed"}
        left = [job for job in jobs if job not in finished]
        for path in map(self.run_file, left):
            if self._runs.pop(path, None):
                path.unlink()
        for job in finished:  # a kill in save() may have left a finished run's checkpoint
            self.checkpoint(job).unlink(missing_ok=True)
        for part in ("", _RUNS, _CHECKPOINTS):
            for partial in filter(Path.is_file, (self.path / part).glob(".partial-*")):
                partial.unlink()
        return sorted(left, key=lambda job: not self.checkpoint(job).exists())

    def await_files(self, paths: Sequence[Path], seconds: float) -> None:
        """Wait for files that other ranks wrote. A network file system may show them late."""
        deadline = time.monotonic() + seconds
        for path in paths:
            while not path.exists():
                if time.monotonic() > deadline:
                    raise OSError(
                        f"another rank has written {path}, but it is not here after {seconds:g} s; "
                        "choose a folder that all ranks share"
                    )
                time.sleep(0.1)
                with contextlib.suppress(OSError):
                    os.listdir(path.parent)  # makes NFS refresh its cache of the folder

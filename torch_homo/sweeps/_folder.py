"""The folder of a sweep: its settings, its runs, their checkpoints and the table."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._core.atomic import PathLike, replacing
from ..design.result import Design
from ..io._text import read_text
from ..io.matrix import json_text
from . import runs, table
from .runs import FORMAT_VERSION, Job, SweepRun
from .table import TABLE

SETTINGS = "sweep.json"
_RUNS, _CHECKPOINTS, _LOCK = "runs", "checkpoints", ".lock"


class Folder:
    """Any rank reads it and writes its own runs. All other changes are rank 0's."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self._runs: dict[Path, SweepRun] = {}
        self._rows: dict[Path, dict[str, Any]] = {}

    def run_file(self, job: Job) -> Path:
        return self.path / _RUNS / f"{job.name}.npz"

    def checkpoint(self, job: Job) -> Path:
        return self.path / _CHECKPOINTS / f"{job.name}.npz"

    def _files(self, part: str) -> list[Path]:
        return list((self.path / part).glob("[!.]*.npz"))

    def read(self) -> tuple[SweepRun, ...]:
        """The runs that have ended so far, in order."""
        files = self._files(_RUNS)
        self._runs = {file: self._runs.get(file) or runs.load(file) for file in files}
        return tuple(sorted(self._runs.values(), key=lambda run: run.job))

    def save(self, run: SweepRun, design: Design | None) -> None:
        """A run that failed keeps its checkpoint, from which it is tried again."""
        runs.save(run, design)
        if design is not None:
            self.checkpoint(run.job).unlink(missing_ok=True)

    def write_table(self) -> None:
        ended = self.read()
        self._rows = {run.path: self._rows.get(run.path) or table.row(run) for run in ended}
        table.save(self.path / TABLE, list(self._rows.values()))

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Keep other sweeps out, by a lock that dies with this process."""
        from filelock import FileLock, Timeout

        self.path.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.path / _LOCK)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise ValueError(
                f"another sweep is running in {self.path}; let it end, or choose another folder"
            ) from None
        except NotImplementedError:  # some cluster file systems have no locks
            pass
        try:
            yield
        finally:
            lock.release()

    def stored_settings(self) -> dict[str, Any] | None:
        """The settings of the work that is here. Failures alone bind the folder to none."""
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
        raise ValueError(runs.too_new(path, version))

    def begin(self, settings: Mapping[str, Any]) -> None:
        """Bind the folder to these settings. Failures under others are forgotten."""
        for run in self.read():
            if run.status == "failed":
                run.path.unlink()
        with replacing(self.path / SETTINGS) as aside:
            text = json_text({"format_version": FORMAT_VERSION, "settings": dict(settings)})
            aside.write_text(f"{text}\n", "ascii")

    def unfinished(self, jobs: Sequence[Job]) -> list[Job]:
        """The jobs left to do, those under way first. Their failures are forgotten."""
        finished = {run.job for run in self.read() if run.status != "failed"}
        left = [job for job in jobs if job not in finished]
        for path in map(self.run_file, left):
            if self._runs.pop(path, None):
                path.unlink()
        for job in finished:  # a kill may have come between the run's file and this
            self.checkpoint(job).unlink(missing_ok=True)
        for part in ("", _RUNS, _CHECKPOINTS):
            for partial in filter(Path.is_file, (self.path / part).glob(".partial-*")):
                partial.unlink()
        return sorted(left, key=lambda job: not self.checkpoint(job).exists())

    def await_files(self, paths: Sequence[Path], seconds: float) -> None:
        """Wait for what other ranks have written, which a network file system may show late."""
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
                    os.listdir(path.parent)  # which makes NFS look again

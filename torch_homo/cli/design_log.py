"""What ``torch-homo optimize`` writes as it goes, for its ``--log-...`` flags."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .. import io
from ..atomic import replacing
from ..design.runs import Snapshot
from ..io.matrix import save_matrix

_FOLDER, _OBJECTIVE = "log", "objective.csv"
_OURS = re.compile(rf"(density|sensitivity)-\d+\.vdb|stiffness-\d+\.txt|{re.escape(_OBJECTIVE)}")


def logs_in(folder: Path) -> list[Path]:
    return [path for path in (folder / _FOLDER).glob("*") if _OURS.fullmatch(path.name)]


def _remove_logs(folder: Path) -> None:
    """Remove an earlier run's logs, and nothing else."""
    for path in logs_in(folder):
        path.unlink()
    with contextlib.suppress(OSError):
        (folder / _FOLDER).rmdir()


class Log:
    """Writes each quantity at the steps that are multiples of its flag."""

    def __init__(self, folder: Path, flags: Mapping[str, Any]) -> None:
        self._folder, self._flags, self._trimmed = folder / _FOLDER, flags, False

    def __call__(self, snapshot: Snapshot) -> None:
        def is_due(quantity: str) -> bool:
            every = self._flags.get(f"log_{quantity}")
            return bool(every and snapshot.step % every == 0)

        if snapshot.step == 0:
            _remove_logs(self._folder.parent)
        for quantity in filter(is_due, ("density", "sensitivity")):
            path = self._folder / f"{quantity}-{snapshot.step:04}.vdb"
            io.save(path, getattr(snapshot, quantity)(), name=quantity)
        if is_due("stiffness"):
            save_matrix(self._folder / f"stiffness-{snapshot.step:04}.txt", snapshot.C)
        if is_due("objective"):
            if not self._trimmed:
                self._trim(snapshot.step)
            with open(self._folder / _OBJECTIVE, "a", encoding="utf-8") as file:
                file.write(f"{snapshot.step},{snapshot.stage},{snapshot.objective!r}\n")

    def _trim(self, step: int) -> None:
        """Keep the whole rows from before ``step``: a resumed run repeats those after."""
        path, self._trimmed = self._folder / _OBJECTIVE, True
        text = path.read_text("utf-8", "replace") if path.exists() else ""
        rows = [row[0] for row in re.finditer(r"(?m)^(\d+),.*\n", text) if int(row[1]) < step]
        with replacing(path) as aside:
            aside.write_text("step,stage,objective\n" + "".join(rows), "utf-8")

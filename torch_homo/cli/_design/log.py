"""The files that ``torch-homo optimize`` writes during a run, for its ``--log-...`` flags."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any

from torch import Tensor

from ... import io
from ..._core.atomic import write_file
from ..._distributed.dtensor import is_sharded, to_slab
from ..._distributed.ranks import Ranks
from ...design.runs import Snapshot
from ...io.matrix import save_matrix
from .flags import Flags

_FOLDER, _OBJECTIVE = "log", "objective.csv"
_FIELDS = ("density", "sensitivity")
_QUANTITIES = (*_FIELDS, "stiffness", "objective")
_LOG_NAME = re.compile(r"(density|sensitivity)-\d+\.vdb|stiffness-\d+\.txt|objective\.csv")


def logs_in(folder: Path) -> list[Path]:
    """The logs in an output folder. Other files in ``log/`` are the user's."""
    return [path for path in (folder / _FOLDER).glob("*") if _LOG_NAME.fullmatch(path.name)]


def gathered(field: Tensor) -> Tensor | None:
    """The whole field. If it is sharded, rank 0 gets it in host memory, and the others get None."""
    if not is_sharded(field):
        return field
    local, slabs = to_slab(field, "the design")
    return slabs.gather(local.cpu())


class Log:
    """A callback that writes each quantity at the steps that are multiples of its flag's value."""

    def __init__(self, folder: Path, flags: Flags, ranks: Ranks) -> None:
        self._folder, self._flags, self._ranks = folder / _FOLDER, flags, ranks
        self._trimmed = False

    def __call__(self, snapshot: Snapshot) -> None:
        every = {name: self._flags.get(f"log_{name}") for name in _QUANTITIES}
        due = [name for name, k in every.items() if k and snapshot.step % k == 0]
        fields = {name: gathered(getattr(snapshot, name)()) for name in _FIELDS if name in due}
        with self._ranks.together():
            if self._ranks.rank == 0:
                self._write(snapshot, due, fields)

    def _write(self, snapshot: Snapshot, due: list[str], fields: dict[str, Any]) -> None:
        if snapshot.step == 0:  # any logs are an earlier run's
            for path in logs_in(self._folder.parent):
                path.unlink()
            with contextlib.suppress(OSError):
                self._folder.rmdir()
        for name, field in fields.items():
            io.save(self._folder / f"{name}-{snapshot.step:04}.vdb", field, name=name)
        if "stiffness" in due and snapshot.C is not None:
            save_matrix(self._folder / f"stiffness-{snapshot.step:04}.txt", snapshot.C)
        if "objective" in due:
            if not self._trimmed:
                self._trim(snapshot.step)
            with open(self._folder / _OBJECTIVE, "a", encoding="utf-8") as file:
                file.write(f"{snapshot.step},{snapshot.stage},{snapshot.objective!r}\n")

    def _trim(self, step: int) -> None:
        """Keep only the complete rows from before ``step``: a resumed run repeats the others."""
        path, self._trimmed = self._folder / _OBJECTIVE, True
        text = path.read_text("utf-8", "replace") if path.exists() else ""
        rows = [row[0] for row in re.finditer(r"(?m)^(\d+),.*\n", text) if int(row[1]) < step]
        write_file(path, "step,stage,objective\n" + "".join(rows))

"""The result of a sweep: its runs, their table, and the printed summary."""

from __future__ import annotations

import csv
import itertools
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import properties
from .._core.atomic import replacing
from .runs import SweepRun

TABLE = "table.csv"

_OF_THE_RUN = ("objective", "volume", "seed", "status", "value", "solid_fraction")
_PROPERTIES: dict[str, Callable[[Tensor], Tensor]] = {
    "bulk_modulus": properties.bulk_modulus,
    "shear_modulus": properties.shear_modulus,
    "young_modulus": properties.young_modulus,
    "poisson_ratio": properties.poisson_ratio,
}
_OF_THE_SEARCH = ("steps", "converged", "origin", "seconds", "rank")
_OF_C, _OF_K = (
    {f"{letter}{i + 1}{j + 1}": (i, j) for i in range(size) for j in range(i, size)}
    for letter, size in (("C", 6), ("k", 3))
)
_COLUMNS = (*_OF_THE_RUN, *_PROPERTIES, "conductivity", *_OF_THE_SEARCH, *_OF_C, *_OF_K, "notes")
_HEADINGS = "objective volume runs feasible failed seed best median worst"
#: The columns of the best run that the summary shows.
_SHOWN = ("bulk_modulus", "shear_modulus", "poisson_ratio")


@dataclass(frozen=True, eq=False)
class Sweep:
    """The result of :func:`sweep`. Printing it gives a summary.

    Attributes:
        folder: the folder in which the sweep is stored.
        runs: all runs in that folder, including those of earlier calls, ordered by objective,
            volume and seed.
        failed: the runs of this call that raised an error.
    """

    folder: Path
    runs: tuple[SweepRun, ...] = field(repr=False)
    failed: list[SweepRun] = field(repr=False)

    @property
    def best(self) -> dict[tuple[str, float], SweepRun]:
        """The feasible run with the lowest value, for each ``(objective, volume)`` that has one."""
        return {key: ranked[0] for key, runs in self._groups() if (ranked := _ranked(runs))}

    def __str__(self) -> str:
        conducts = any(run.conductivity is not None for run in self.runs)
        shown = [*_SHOWN, *["conductivity"] * conducts]
        headings = _HEADINGS.split() + [name.partition("_")[0] for name in shown]
        rows = [headings, *(_summary(runs, shown) for _, runs in self._groups())]
        rows = [cells + ["-"] * (len(headings) - len(cells)) for cells in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])])
            for name, *numbers in rows
        )

    def _groups(self) -> Iterator[tuple[tuple[str, float], list[SweepRun]]]:
        for key, runs in itertools.groupby(self.runs, lambda run: (run.objective, run.volume)):
            yield key, list(runs)


def failures(found: Sweep) -> str:
    """The message for a sweep in which runs have failed."""
    count, first = len(found.failed), found.failed[0]
    which = "1 run has failed," if count == 1 else f"{count} runs have failed, the first"
    return (
        f"{which} {first.job.name}, with {first.notes[0]}. {found.folder / TABLE} has each error; "
        "repeat the sweep to try again"
    )


def _ranked(runs: Sequence[SweepRun]) -> list[SweepRun]:
    """The feasible runs, best first."""
    feasible = (run for run in runs if run.status == "feasible")
    return sorted(feasible, key=lambda run: (run.value, run.seed))


def _summary(runs: Sequence[SweepRun], shown: Sequence[str]) -> list[str]:
    """The summary's line for the runs of one objective and volume."""
    ranked, failed = _ranked(runs), sum(run.status == "failed" for run in runs)
    counts = [str(each) for each in (*runs[0].job[:2], len(runs), len(ranked), failed)]
    if not ranked:
        return counts
    values, best = [run.value for run in ranked if run.value is not None], row(ranked[0])
    numbers = [values[0], statistics.median(values), values[-1]]
    numbers += [best[name] for name in shown if name in best]
    return [*counts, str(best["seed"]), *(f"{number:z.5g}" for number in numbers)]


def row(run: SweepRun) -> dict[str, Any]:
    """The run's line in the table."""
    cells = {name: getattr(run, name) for name in (*_OF_THE_RUN, *_OF_THE_SEARCH)}
    if run.C is not None:
        cells |= {name: compute(run.C).item() for name, compute in _PROPERTIES.items()}
        cells |= {name: run.C[entry].item() for name, entry in _OF_C.items()}
    if (k := run.conductivity) is not None:
        cells["conductivity"] = k.trace().item() / 3
        cells |= {name: k[entry].item() for name, entry in _OF_K.items()}
    return cells | {"notes": " | ".join(run.notes)}


def save(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write the table as CSV, atomically."""
    with (
        replacing(path) as aside,
        open(aside, "w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.DictWriter(file, _COLUMNS, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)

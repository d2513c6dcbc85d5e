"""The course of a sweep."""

from __future__ import annotations

import contextlib
import hashlib
import math
import re
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from .._core.atomic import PathLike
from .._distributed.launch import joined, timeout_seconds
from .._distributed.ranks import Ranks
from .._distributed.work_queue import Crew, working
from ..design.optimize import optimize
from ..design.result import Design, DesignWarning
from ..design.runs import Snapshot
from ._folder import SETTINGS, Folder
from ._plan import Objectives, Plan
from .runs import Job, SweepRun
from .table import Sweep, failures


def sweep(
    folder: PathLike,
    objectives: Objectives = "bulk",
    volumes: float | Iterable[float] = 0.3,
    seeds: int | Iterable[int] = 1,
    *,
    progress: bool = True,
    ranks: Ranks | None = None,
    **arguments: Any,
) -> Sweep:
    """Run :func:`optimize` for every objective, volume and seed, and write ``table.csv``.

    Runs that have finished in ``folder`` are not repeated, those that were under way go on from
    their checkpoints, and those that failed are tried again. Under ``torchrun``, all ranks make the
    same call and get the same result; each run is done by one of them.

    Args:
        folder: where the runs are kept. All ranks must see the same one.
        objectives: names that :func:`optimize` knows, or a dict from names to objectives.
        volumes: solid fractions.
        seeds: the seeds, or how many, counted from 0.
        progress: show a progress bar on rank 0's standard error.
        ranks: who shares the work; by default the whole ``torch.distributed`` job, if there is one.
        arguments: further arguments of :func:`optimize`, the same for all runs. ``start`` may also
            be a function ``(volume, seed)`` that gives one.

    Warns:
        DesignWarning: runs have failed. ``Sweep.failed`` has their errors.
    """
    store = Folder(folder)
    with contextlib.ExitStack() as stack:
        ranks = ranks or stack.enter_context(joined(arguments.get("device", "cpu")))
        with ranks.together():
            plan = Plan(objectives, volumes, seeds, arguments)
        _check_agreement(plan, ranks)
        left: list[Job] = []
        with working(ranks):
            if ranks.rank == 0:
                stack.enter_context(store.held())
                left = _prepare(plan, store)
        _run_all(plan, store, [Job(*job) for job in ranks.all_gather(left)[0]], ranks, progress)
        with working(ranks):
            store.await_files([store.run_file(job) for job in plan.jobs], timeout_seconds())
            ended = store.read()
            if ranks.rank == 0:
                store.write_table()
    asked = set(plan.jobs)
    found = Sweep(store.path, ended, [r for r in ended if r.status == "failed" and r.job in asked])
    if found.failed:
        warnings.warn(failures(found), DesignWarning, stacklevel=2)
    return found


def _check_agreement(plan: Plan, ranks: Ranks) -> None:
    digests = ranks.all_gather(
        hashlib.sha256(repr((plan.jobs, plan.settings)).encode()).hexdigest()
    )
    for rank, digest in enumerate(digests):
        if digest != digests[0]:
            raise ValueError(
                f"rank {rank} was asked for another sweep than rank 0; give all the same arguments"
            )


def _prepare(plan: Plan, store: Folder) -> list[Job]:
    """The jobs that are left. A folder that is refused stays as it was."""
    if (stored := store.stored_settings()) is None:
        plan.try_a_step()
        store.begin(plan.settings)
    else:
        plan.check_settings(stored, store.path)
        plan.check_functions(store.read(), store.path)
    return store.unfinished(plan.jobs)


def _run_all(plan: Plan, store: Folder, left: Sequence[Job], ranks: Ranks, progress: bool) -> None:
    with contextlib.ExitStack() as stack:
        report = None
        if ranks.rank == 0 and left:
            report = stack.enter_context(_reporting(store, len(plan.jobs), len(left), progress))
        with working(ranks):  # no rank starts a run that would be lost
            store.await_files([store.path / SETTINGS], timeout_seconds())
        with working(ranks, report) as crew:
            for job in crew.share(left):
                store.save(*_run(plan, job, store, crew, ranks.rank))


@contextlib.contextmanager
def _reporting(
    store: Folder, total: int, left: int, shown: bool
) -> Iterator[Callable[[int], None]]:
    """A function of the number of runs done, which keeps the table and the bar up to date."""
    from tqdm import tqdm

    known = 0

    def refresh() -> None:
        with contextlib.suppress(OSError, ValueError):  # the last writing reports these
            store.write_table()

    def report(done: int) -> None:
        nonlocal known
        if done > known:
            refresh()
            bar.update(done - known)
            known = done

    pause = 0.1 if sys.stderr is not None and sys.stderr.isatty() else 5.0
    looks: dict[str, Any] = {"desc": "sweep", "unit": "run", "smoothing": 0, "mininterval": pause}
    with tqdm(initial=total - left, total=total, disable=not shown, **looks) as bar:
        try:
            yield report
        except BaseException:
            refresh()
            raise
        bar.update(left - known)


def _run(
    plan: Plan, job: Job, store: Folder, crew: Crew, rank: int
) -> tuple[SweepRun, Design | None]:
    def after_step(snapshot: Snapshot) -> None:
        crew.check()
        if plan.shared["callback"] is not None:
            plan.shared["callback"](snapshot)

    def ended(status: str, notes: tuple[str, ...], **more: Any) -> SweepRun:
        seconds = round(time.perf_counter() - began, 3)
        return SweepRun(*job, store.run_file(job), status, rank, seconds, notes, **more)

    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the notes say the same
            own: dict[str, Any] = {"callback": after_step, "checkpoint": store.checkpoint(job)}
            design = optimize(**plan.arguments(job) | own)
        value, *constraints = plan.judge(job.objective, design).values
    except Exception as error:
        cause = re.sub(r"pass resume=False.*", "delete it, and the run starts over", str(error))
        notes = (f"{type(error).__name__}: {cause}",)
        return ended("failed", notes, traceback=traceback.format_exc()), None
    return ended(
        "feasible" if design.feasible and math.isfinite(value) else "infeasible",
        design.notes,
        value=float(value),
        constraints=tuple(map(float, constraints)),
        C=design.C.cpu(),
        conductivity=None if design.conductivity is None else design.conductivity.cpu(),
        solid_fraction=design.volume,
        steps=len(design.steps),
        converged=design.converged,
        origin=design.origin,
    ), design

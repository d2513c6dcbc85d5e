"""``sweep``: preparing the folder, and sharing the runs among the ranks."""

from __future__ import annotations

import contextlib
import math
import re
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .._core.atomic import PathLike
from .._distributed.launch import joined, timeout_seconds
from .._distributed.ranks import Ranks
from .._distributed.work_queue import working
from ..design._driver.recipes import warn_of_implied_recipe
from ..design.optimize import optimize, progress_bar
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

    Runs that have finished in ``folder`` are not repeated, those that were interrupted resume from
    their checkpoints, and those that failed are tried again. Under ``torchrun``, all ranks make the
    same call and get the same result; each run is done by one of them.

    Args:
        folder: where the runs are kept. All ranks must see the same one.
        objectives: names that :func:`optimize` knows, or a dict from names to objectives.
        volumes: solid fractions.
        seeds: the seeds, or a number n for the seeds 0 to n - 1.
        progress: show a progress bar on rank 0's standard error.
        ranks: the ranks that share the runs. By default these are all ranks of the
            ``torch.distributed`` job, if there is one.
        arguments: further arguments of :func:`optimize`, such as ``recipe=StagedRecipe(...)``. They
            are the same for all runs, but ``start`` may also be a function of ``(volume, seed)``.

    Warns:
        DesignWarning: runs have failed. ``Sweep.failed`` has their errors.
        RecipeWarning: a keyword has selected the paper's recipe; see :func:`optimize`.
    """
    store = Folder(folder)
    with contextlib.ExitStack() as stack:
        ranks = ranks or stack.enter_context(joined(arguments.get("device", "cpu")))
        with ranks.together():
            plan = Plan(objectives, volumes, seeds, arguments)
            warn_of_implied_recipe(arguments, ranks)
        ranks.agree(runs=[job.name for job in plan.jobs], **plan.settings)
        left: list[Job] = []
        with working(ranks):
            if ranks.rank == 0:
                stack.enter_context(store.locked())
                left = _prepare(plan, store)
                stack.callback(store.refresh_table)  # also after an interrupt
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


def _prepare(plan: Plan, store: Folder) -> list[Job]:
    """Check or set up the folder, and return the jobs left. A refused folder is not changed."""
    if (stored := store.stored_settings()) is None:
        plan.try_a_step()
        store.begin(plan.settings)
    else:
        plan.check_settings(stored, store.path)
        plan.check_functions(store.read(), store.path)
    return store.unfinished(plan.jobs)


def _run_all(plan: Plan, store: Folder, left: Sequence[Job], ranks: Ranks, progress: bool) -> None:
    """Take jobs from the work queue until none is left. Rank 0 keeps the table up to date."""
    total, reported = len(plan.jobs), 0

    def report(done: int) -> None:
        nonlocal reported
        if ranks.rank == 0 and done > reported:
            store.refresh_table()
            bar.update(done - reported)
            reported = done

    with working(ranks):  # a rank that does not share the folder must not start a run
        store.await_files([store.path / SETTINGS], timeout_seconds())
    shown, earlier = progress and ranks.rank == 0 and bool(left), total - len(left)
    bar = progress_bar(shown, desc="sweep", unit="run", initial=earlier, total=total, smoothing=0)
    with bar:
        with working(ranks, report) as queue:
            for job in queue.share(left):
                store.save(*_run(plan, job, store, queue.check, ranks.rank))
        report(len(left))


def _run(
    plan: Plan, job: Job, store: Folder, check_queue: Callable[[], None], rank: int
) -> tuple[SweepRun, Design | None]:
    """Optimize one job. An error does not propagate, but gives a failed run without a design."""

    def after_step(snapshot: Snapshot) -> None:
        check_queue()  # stops this rank if another has failed
        if plan.shared["callback"] is not None:
            plan.shared["callback"](snapshot)

    def ended(status: str, notes: tuple[str, ...], **more: Any) -> SweepRun:
        seconds = round(time.perf_counter() - began, 3)
        return SweepRun(*job, store.run_file(job), status, rank, seconds, notes, **more)

    began = time.perf_counter()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DesignWarning)  # the run's notes have the same text
            own: dict[str, Any] = {"callback": after_step, "checkpoint": store.checkpoint(job)}
            design = optimize(**plan.arguments(job) | own)
        value, *constraints = plan.evaluate(job.objective, design).values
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

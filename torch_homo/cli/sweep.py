"""``torch-homo sweep``."""

from __future__ import annotations

import argparse
import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._distributed.launch import joined
from .._distributed.work_queue import working
from ..materials import Isotropic
from ..sweeps import Sweep, SweepRun, sweep
from ..sweeps.runs import Job
from ..sweeps.table import TABLE, failures
from . import design_files, design_flags, design_folder, design_start
from .optimize import arguments_of, in_flags, settings_of
from .options import note

_BEST = "best"
#: The flags of ``optimize`` that take several values here, and those of its run that stay.
_SEVERAL, _SHARED = ("objective", "volume"), ("checkpoint_interval", "device", "quiet")


def configure(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the sweep",
        "Every objective, volume and seed makes a run. To go on after a stop, repeat the command.",
    )
    group.add_argument(
        "--seeds",
        type=int,
        default=1,
        metavar="N",
        help="how many seeds, counted from --seed (default: %(default)s)",
    )
    group.add_argument(
        "-o",
        "--output",
        dest="folder",
        default="sweep",
        metavar="FOLDER",
        help="the folder, which all ranks must share (default: %(default)s)",
    )
    without = [name for name in design_flags.OF_THE_RUN if name not in _SHARED]
    design_flags.add_flags(parser, without=without, several=_SEVERAL)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    if options.seeds < 1:
        raise ValueError(f"--seeds counts the seeds, so it must be at least 1, not {options.seeds}")
    try:
        with joined(options.device or "cpu") as ranks:
            with ranks.together():
                flags = design_start.settled(design_flags.given(options))
                arguments = _arguments(flags, options.seeds)
            with in_flags():
                found = sweep(options.folder, progress=not options.quiet, ranks=ranks, **arguments)
            with working(ranks):
                if ranks.rank == 0:
                    _conclude(found, arguments, flags)
    except KeyboardInterrupt:
        raise KeyboardInterrupt("interrupted; repeat the command to go on") from None
    if found.failed:
        raise ValueError(failures(found))


def _arguments(flags: Mapping[str, Any], seeds: int) -> dict[str, Any]:
    """The arguments of ``sweep``."""
    shared = arguments_of({name: flags[name] for name in flags.keys() - set(_SEVERAL)})
    objective, volume, seed = (shared.pop(name) for name in Job._fields)
    if flags.get("start") == "noise":
        shared["start"] = lambda volume, seed: design_start.resolve(
            shared | {"start": "noise", "volume": volume, "seed": seed}
        )
    return shared | {
        "objectives": flags.get("objective", objective),
        "volumes": flags.get("volume", volume),
        "seeds": range(seed, seed + seeds),
    }


def _conclude(found: Sweep, arguments: Mapping[str, Any], flags: Mapping[str, Any]) -> None:
    """Print the summary, and write the best designs."""
    with contextlib.suppress(BrokenPipeError):  # `| head` must not cost the files
        print(found, flush=True)
    if len(arguments["seeds"]) > 1 and flags.get("start", "random") not in ("random", "noise"):
        note("this --start is not random, so all seeds give the same design")
    infeasible = {run.job[:2] for run in found.runs if run.status == "infeasible"}
    for objective, volume in sorted(infeasible - found.best.keys()):
        note(f"no {objective} design of volume {volume} is feasible; {TABLE} says what each misses")
    written = [found.folder / TABLE]
    for (objective, volume), best in found.best.items():
        written.append(found.folder / _BEST / f"{objective}-{volume!r}")
        _write(written[-1], best, arguments["material"], flags)
    print(f"wrote {', '.join(map(str, written))}")


def _write(folder: Path, best: SweepRun, material: Isotropic, flags: Mapping[str, Any]) -> None:
    """What ``optimize`` would have written, with the flags that repeat this run alone."""
    own = {name: value for name, value in flags.items() if name != "quiet"} | best.job._asdict()
    if "target" in flags:
        del own["objective"]
    design = best.design()
    design_files.write(folder, design, material, settings_of(design, own), own)
    design_folder.end(folder)

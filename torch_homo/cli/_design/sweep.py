"""``torch-homo sweep``."""

from __future__ import annotations

import contextlib
import functools
from argparse import ArgumentParser, Namespace
from typing import Any

from ..._distributed.work_queue import working
from ...sweeps import Sweep, sweep
from ...sweeps.table import TABLE, failures
from .._messages import in_flags, note
from . import files
from .arguments import arguments_of, noise
from .flags import RUN_FLAGS, Flags, add_flags, given
from .folder import clean_up

#: The flags of ``optimize`` that take several values here.
_SEVERAL = ("objective", "volume")


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "the sweep",
        "There is one run for each objective, volume and seed. To resume, repeat the command.",
    ).add_argument
    text = "how many seeds, counted from --seed (default: 1)"
    add("--seeds", type=int, default=1, metavar="N", help=text)
    text = "the folder, which all ranks must share (default: sweep)"
    add("-o", "--output", dest="folder", default="sweep", help=text)
    add_flags(parser, RUN_FLAGS.keys() - {"checkpoint_interval", "device", "quiet"}, _SEVERAL)


def run(options: Namespace) -> None:
    if options.seeds < 1:
        raise ValueError(f"--seeds counts the seeds, so it must be at least 1, not {options.seeds}")
    ranks = options.ranks
    try:
        with ranks.together():
            flags = given(options)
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


def _arguments(flags: Flags, seeds: int) -> dict[str, Any]:
    """The arguments of :func:`sweep`."""
    shared = arguments_of({name: flags[name] for name in flags if name not in _SEVERAL})
    if flags.get("start") == "noise":  # each run gets its own, for its volume and seed
        shared["start"] = functools.partial(noise, shared)
    for name in _SEVERAL:
        shared[f"{name}s"] = flags.get(name, shared.pop(name))
    first = shared.pop("seed")
    return shared | {"seeds": range(first, first + seeds)}


def _conclude(found: Sweep, arguments: dict[str, Any], flags: Flags) -> None:
    """Print the summary, and write each best design as ``optimize`` would have."""
    with contextlib.suppress(BrokenPipeError):  # write the files even after `| head`
        print(found, flush=True)
    if len(arguments["seeds"]) > 1 and flags.get("start", "random") not in ("random", "noise"):
        note("this --start is not random, so all seeds give the same design")
    infeasible = {run.job[:2] for run in found.runs if run.status == "infeasible"}
    for objective, volume in sorted(infeasible - found.best.keys()):
        note(f"no {objective} design of volume {volume} is feasible; {TABLE} says why")
    written = [found.folder / TABLE]
    for (objective, volume), best in found.best.items():
        # These flags make `optimize` repeat this one run.
        own = {name: value for name, value in flags.items() if name != "quiet"} | best.job._asdict()
        if "target" in flags:
            del own["objective"]
        written.append(folder := found.folder / "best" / f"{objective}-{volume!r}")
        design, material = best.design(), arguments["material"]
        files.write(folder, design, material, own, files.strength_of(design, material))
        clean_up(folder)
    print(f"wrote {', '.join(map(str, written))}")

"""``torch-homo optimize``."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
import shlex
import time
from argparse import Namespace
from pathlib import Path

from ...design.optimize import optimize
from ...design.result import Design
from ...design.runs import Snapshot
from ...materials import Isotropic
from .._messages import as_flags, in_flags, note
from .._strength import describe_strengths
from .._tensors import describe, describe_tensor
from . import files
from .arguments import arguments_of
from .flags import DEFAULTS, RUN_FLAGS, Flags, add_flags, given
from .folder import CHECKPOINT, Claim, clean_up, for_new_run, store_flags, stored_flags, to_resume
from .log import Log, gathered

#: The flags that are not stored, and so are not inherited by a resumed run.
_NOT_STORED = ("output", "force", "resume", "quiet")

configure = add_flags


def run(options: Namespace) -> None:
    ranks = options.ranks
    with ranks.together():
        chosen = None if ranks.rank else _choose_run(options)  # only rank 0 looks at the folder
    if chosen := ranks.all_gather(chosen)[0]:
        folder, flags, resumed = chosen
        _complete(Path(folder), flags, resumed, options)


def _choose_run(options: Namespace) -> tuple[str, Flags, bool] | None:
    """The folder, the run's flags and whether it is resumed; None if there is nothing to do."""
    flags = {name: value for name, value in given(options).items() if name not in _NOT_STORED}
    of_design = {name: value for name, value in flags.items() if name not in RUN_FLAGS}
    asked = None if options.output is None else Path(options.output)
    if options.resume and (folder := to_resume(asked)):
        return str(folder), stored_flags(folder) | flags, True
    if options.resume and not options.force and asked and _has_finished(asked, of_design):
        print(f"the run in {asked} has finished; there is nothing to resume")
        return None
    folder = for_new_run(asked, options.force)
    if options.resume:
        if not of_design:
            raise ValueError(
                f"there is no unfinished run in {asked or 'design'}; name its folder with "
                "--output, or leave out --resume to start one"
            )
        note(f"there is no unfinished run in {folder}, so a new one starts")
    return str(folder), flags, False


def _has_finished(folder: Path, flags: Flags) -> bool:
    """Whether the folder holds the result of a run that had these flags."""
    finished = (folder / files.SETTINGS).exists()
    return finished and flags.items() <= (DEFAULTS | stored_flags(folder)).items()


def _complete(folder: Path, flags: Flags, resumed: bool, options: Namespace) -> None:
    """Take a run from its start, or from its checkpoint, to its files."""
    ranks, checkpoint = options.ranks, folder / CHECKPOINT
    began, log, steps = time.perf_counter(), Log(folder, flags, ranks), itertools.count()
    with ranks.together():
        arguments = arguments_of(flags)
        arguments["group"] = ranks.group if ranks.size > 1 else None
    with ranks.together():
        claim = None if resumed or ranks.rank else Claim(folder, flags)

    def after_step(snapshot: Snapshot) -> None:
        if next(steps) == 0:  # the flags have proved to be valid
            with ranks.together():
                if claim:
                    claim.confirm()
                elif ranks.rank == 0:
                    store_flags(folder, flags)
        log(snapshot)

    again = f"continue with: torch-homo optimize --resume --output={shlex.quote(str(folder))}"
    try:
        with in_flags():
            design = optimize(
                **arguments, progress=not options.quiet, callback=after_step, checkpoint=checkpoint
            )
        density, solid = gathered(design.density), gathered(design.solid)
        if density is None or solid is None:  # the other ranks need not wait for the files
            return
        design = dataclasses.replace(design, density=density, solid=solid)
        material, seconds = arguments["material"], time.perf_counter() - began
        strength = files.strength_of(design, material)
        with contextlib.suppress(BrokenPipeError):  # write the files even after `| head`
            print(_summary(design, material, strength, seconds), flush=True)
        written = files.write(folder, design, material, flags, strength)
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"interrupted; {again}") from None
    except Exception as error:
        if claim and claim.pending:
            claim.undo()
        elif isinstance(error, OSError) and checkpoint.exists():
            cause = error.strerror or error
            raise OSError(
                f"{folder} cannot be written ({cause}); mend that, and {again}"
            ) from error
        raise
    clean_up(folder)
    print(f"wrote {', '.join(map(str, written))}")


def _summary(
    design: Design, material: Isotropic, strength: files.DesignStrength, seconds: float
) -> str:
    ending = "converged" if design.converged else files.NOT_CONVERGED
    if design.settings["recipe"] == "staged":
        ending += f" (the steps are those of the best start: {design.origin})"
    lines = [f"{len(design.history)} steps in {seconds:.1f} s, {ending}"]
    if design.conductivity is not None:
        lines.append(describe_tensor("conductivity of the binary design", design.conductivity))
    lines.append(describe(design.C, design.volume, material, "stiffness of the binary design"))
    if smooth := files.smooth_figures(design):
        lines.append("its smooth surface, design.stl, checked on finer voxels:")
        lines += (f"  {name:20}{text}" for name, text in smooth.items())
    if strength.rows:
        relative = "yield_stress" not in design.settings
        lines += describe_strengths(strength.rows, ", as a share of the solid's" * relative)
    return "\n".join([*lines, *(f"note: {as_flags(text)}" for text in design.notes)])

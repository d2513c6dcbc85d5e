"""``torch-homo optimize``."""

from __future__ import annotations

import argparse
import contextlib
import dataclasses
import itertools
import re
import shlex
import time
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch

from .._distributed.launch import joined
from .._distributed.ranks import Ranks
from ..design.optimize import optimize
from ..design.result import Design, DesignWarning
from ..design.runs import Snapshot
from ..io.matrix import load_matrix
from ..materials import Isotropic
from . import design_files, design_flags, design_folder, design_start, material_flags, summary
from .design_log import Log, gathered
from .options import note

#: The flags that a resumed run does not inherit.
_OF_THE_CALL = ("output", "force", "resume", "quiet")
#: The flags that name a file. ``Design.settings`` has its contents' digest, and not its name.
_FILES = ("start", "target", "keep_solid", "keep_void")


def configure(parser: argparse.ArgumentParser) -> None:
    design_flags.add_flags(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> None:
    with joined() as ranks:  # rank 0 alone sees to the folder
        with ranks.together():
            chosen = _chosen(options) if ranks.rank == 0 else None
        if (chosen := ranks.all_gather(chosen)[0]) is not None:
            folder, flags, resumed = chosen
            _complete(Path(folder), flags, options.quiet, resumed, ranks)


def _chosen(options: argparse.Namespace) -> tuple[str, dict[str, Any], bool] | None:
    """The folder, the run's flags and whether it is resumed; None if there is nothing to do."""
    given = design_start.settled(design_flags.given(options))
    flags = {name: value for name, value in given.items() if name not in _OF_THE_CALL}
    asked = None if options.output is None else Path(options.output)
    folder = design_folder.to_resume(asked) if options.resume else None
    if folder is not None:
        return str(folder), design_folder.stored_flags(folder) | flags, True
    if options.resume and not options.force and asked and _has_finished(asked, flags):
        print(f"the run in {asked} has finished; there is nothing to resume")
        return None
    folder = design_folder.for_new_run(asked, options.force)
    if options.resume:
        if not flags.keys() - set(design_flags.OF_THE_RUN):
            raise ValueError(
                f"there is no unfinished run in {asked or 'design'}; name its folder with "
                "--output, or leave out --resume to start one"
            )
        note(f"there is no unfinished run in {folder}, so a new one starts")
    return str(folder), flags, False


def _has_finished(folder: Path, flags: Mapping[str, Any]) -> bool:
    """Whether the folder holds the result of a run that these flags describe."""
    if not (folder / design_files.SETTINGS).exists():
        return False
    stored = design_flags.with_defaults(design_folder.stored_flags(folder))
    return all(stored[name] == flags[name] for name in flags.keys() - set(design_flags.OF_THE_RUN))


def _complete(
    folder: Path, flags: Mapping[str, Any], quiet: bool, resumed: bool, ranks: Ranks
) -> None:
    """Take a run from its start or its checkpoint to its files."""
    began, log, steps = time.perf_counter(), Log(folder, flags, ranks), itertools.count()
    with ranks.together():
        arguments = arguments_of(flags)
        arguments["group"] = ranks.group if ranks.size > 1 else None
    with ranks.together():
        claim = None if resumed or ranks.rank else design_folder.Claim(folder, flags)

    def after_step(snapshot: Snapshot) -> None:
        if next(steps) == 0:  # the flags have proved right
            with ranks.together():
                if claim:
                    claim.confirm()
                elif ranks.rank == 0:
                    design_folder.store_flags(folder, flags)
        log(snapshot)

    again = f"continue with: torch-homo optimize --resume --output={shlex.quote(str(folder))}"
    try:
        checkpoint = folder / design_folder.CHECKPOINT
        with in_flags():
            design = optimize(
                **arguments, progress=not quiet, callback=after_step, checkpoint=checkpoint
            )
        density, solid = gathered(design.density), gathered(design.solid)
        if density is None or solid is None:  # the other ranks need not wait for the files
            return
        design = dataclasses.replace(design, density=density, solid=solid)
        with contextlib.suppress(BrokenPipeError):  # `| head` must not cost the files
            print(_summary(design, arguments["material"], time.perf_counter() - began), flush=True)
        settings = settings_of(design, flags)
        written = design_files.write(folder, design, arguments["material"], settings, flags)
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
    design_folder.end(folder)
    print(f"wrote {', '.join(str(folder / name) for name in written)}")


def arguments_of(flags: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of ``optimize``, with the files that the flags name read."""
    arguments = {
        name: value
        for name, value in design_flags.with_defaults(flags).items()
        if name not in (*_OF_THE_CALL, "start_file") and not name.startswith("log_")
    }
    arguments["material"] = Isotropic(arguments.pop("young"), arguments.pop("poisson"))
    if arguments["symmetry"] == "none":
        arguments["symmetry"] = None
    arguments["start"] = design_start.resolve(arguments)
    if (text := arguments.pop("target_conductivity")) is not None:
        if "target" in flags:
            raise ValueError("give --target or --target-conductivity, not both")
        given = torch.tensor(material_flags.coefficient(text), dtype=torch.float64)
        arguments["target"] = given if given.ndim else given * torch.eye(3)
    if "target" in flags:
        arguments["target"] = load_matrix(flags["target"])
    for name in flags.keys() & {"keep_solid", "keep_void"}:
        arguments[name] = design_start.densities(Path(flags[name])) > 0.5
    return arguments


def settings_of(design: Design, flags: Mapping[str, Any]) -> dict[str, Any]:
    """The design's settings, with files by their names."""
    return design.settings | {name: flags[name] for name in _FILES if name in flags}


@contextlib.contextmanager
def in_flags() -> Iterator[None]:
    """Around ``optimize``: its warnings become single lines, and its remedies flags."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesignWarning)  # the summary has the same notes
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        try:
            yield
        except ValueError as error:
            text = re.sub(r"pass resume=False.*", "pass --force instead of --resume", str(error))
            text = re.sub(r"\b(recipe|filtering|symmetry|physics)='(\w+)'", r"--\1 \2", text)
            raise ValueError(text.replace("symmetry=None", "--symmetry none")) from error


def _summary(design: Design, material: Isotropic, seconds: float) -> str:
    ending = "converged" if design.converged else design_files.NOT_CONVERGED
    if design.settings["recipe"] == "staged":
        ending += f" (the steps are those of the best start: {design.origin})"
    lines = [f"{len(design.history)} steps in {seconds:.1f} s, {ending}"]
    if design.conductivity is not None:
        lines.append(
            summary.describe_tensor("conductivity of the binary design", design.conductivity)
        )
    title = "stiffness of the binary design"
    about: dict[str, Any] = {"volume": design.volume, "material": material, "notes": design.notes}
    return "\n".join([*lines, summary.describe(design.C, title=title, **about)])

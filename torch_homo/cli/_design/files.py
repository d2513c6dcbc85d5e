"""The files of a finished design."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ... import __version__, io, plot
from ..._solver.report import ConvergenceError
from ...design._driver.smooth_check import RATIO, moduli_of
from ...design.result import Design
from ...io.matrix import json_text, save_matrix
from ...io.mesh import save_mesh
from ...materials import Isotropic
from ...physics._response import Response
from ...physics._settings import Settings
from ...physics.strength import yielding
from .._messages import as_flags, note
from .._strength import strengths_of
from .._tensors import save_tensor
from .flags import Flags

SETTINGS = "settings.json"
FILES = (
    "design.vdb",
    "design.npz",
    "design.stl",
    "design.png",
    "stress.png",
    "stiffness.txt",
    "stiffness.inp",
    "conductivity.txt",
    "report.html",
    SETTINGS,
)
#: The version of design.npz, and of the JSON files that hold a run's flags.
FORMAT_VERSION = 1
NOT_CONVERGED = "stopped at --max-iterations, not converged"

_OUTCOME = ("origin", "converged", "feasible", "notes")
#: The flags that name a file. ``Design.settings`` has a digest of its contents, but not its name.
_FILE_FLAGS = ("start", "target", "keep_solid", "keep_void")


class DesignStrength(NamedTuple):
    """Rows of six strengths by their titles, and the keywords that colour a picture."""

    rows: dict[str, list[float]]
    picture: dict[str, Any]


def strength_of(design: Design, material: Isotropic) -> DesignStrength:
    """That of the voxels, which takes one more solve, and that of design.stl.

    A failure is only noted, since it must not cost the whole run.
    """
    given, found = design.settings, DesignStrength({}, {})
    stress, settings = given.get("stress"), Settings(given["symmetry"])
    try:
        own = strengths_of(
            lambda each: yielding(
                design.solid, each, material, given.get("yield_stress", 1), settings
            ),
            None if stress == "worst" else stress,
        )
        found = DesignStrength({"the voxels": own.values}, own.picture)
    except (MemoryError, torch.OutOfMemoryError, ConvergenceError) as error:
        note(f"the strength of the voxels is not found: {str(error).split(';')[0]}")
    if design.smooth_strength is not None:
        found.rows["design.stl"] = design.smooth_strength.tolist()
    return found


def write(
    folder: Path, design: Design, material: Isotropic, flags: Flags, strength: DesignStrength
) -> list[Path]:
    """Write all files, and return their paths.

    They go to a temporary folder first, so that a full disk leaves an earlier result whole.
    """
    folder.mkdir(parents=True, exist_ok=True)
    title = folder.resolve().name
    settings = design.settings | {name: flags[name] for name in _FILE_FLAGS if name in flags}
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        aside = Path(name)
        _write_cell(aside, design)
        if strength.picture:
            plot.save_picture(aside / "stress.png", design.solid, **strength.picture)
        save_matrix(aside / "stiffness.txt", design.C)
        save_matrix(aside / "stiffness.inp", design.C, name=title)
        if (k := design.conductivity) is not None:
            save_tensor(aside / "conductivity.txt", "conductivity", k)
        plot.save_report(
            aside / "report.html",
            design.solid,
            design.C,
            history=design.history,
            stages=[step.stage for step in design.steps],
            settings=settings | {"smooth surface": smooth_figures(design)},
            notes=[
                *map(as_flags, design.notes),
                *([] if design.converged else [f"The run {NOT_CONVERGED}."]),
            ],
            title=title,
            material=material,
            tensors=None if k is None else {"Conductivity": k},
            strength=strength.rows,
            **strength.picture,
        )
        about = {"format_version": FORMAT_VERSION, "torch_homo": __version__}
        outcome = {key: getattr(design, key) for key in _OUTCOME}
        text = json_text({**about, **settings, "outcome": outcome, "flags": flags})
        (aside / SETTINGS).write_text(f"{text}\n", "ascii")
        written = []
        for file in FILES:
            if (aside / file).exists():
                written.append((aside / file).replace(folder / file))
            else:
                (folder / file).unlink(missing_ok=True)  # it would belong to the earlier result
    return written


def smooth_figures(design: Design) -> dict[str, str]:
    """The check of design.stl as text, with each figure's change from that of the voxels."""
    if design.smooth_C is None:
        return {}
    own = moduli_of(Response(design.C, design.conductivity))
    smooth = moduli_of(Response(design.smooth_C, design.smooth_conductivity))
    figures = {name: f"{value:z.5g}" for name, value in smooth.items()}
    for name, value in smooth.items():
        if name == RATIO:
            figures[name] = f"{value:z.4f} ({value - own[name]:+z.4f})"
        elif own[name]:
            figures[name] += f" ({value / own[name] - 1:+z.1%})"
    return figures


def _write_cell(folder: Path, design: Design) -> None:
    solid = design.solid.cpu().numpy()
    np.savez_compressed(
        folder / "design.npz",
        format_version=FORMAT_VERSION,
        density=design.density.cpu().numpy(),
        solid=solid,
        C=design.C.cpu().numpy(),
        history=design.history,
    )
    io.save(folder / "design.vdb", solid)
    plot.save_picture(folder / "design.png", solid)
    try:
        if not solid.any():
            raise ValueError("no voxel is solid")
        save_mesh(folder / "design.stl", solid, smooth=True)
    except (MemoryError, ValueError) as error:  # too large a mesh must not cost the whole run
        note(f"design.stl is not written: {error}")

"""The results that ``torch-homo optimize`` writes."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, io, plot
from ..design.optimize import Design
from ..io.matrix import json_text, save_matrix
from ..io.mesh import save_mesh
from ..materials import Isotropic
from .options import note
from .summary import tensor_table

SETTINGS = "settings.json"
FILES = (
    "design.vdb",
    "design.npz",
    "design.stl",
    "design.png",
    "stiffness.txt",
    "stiffness.inp",
    "conductivity.txt",
    "report.html",
    SETTINGS,
)
#: Of design.npz, and of the JSON files with a run's flags.
FORMAT_VERSION = 1
NOT_CONVERGED = "stopped at --max-iterations, not converged"

_OUTCOME = ("origin", "converged", "feasible", "notes")


def write(
    folder: Path,
    design: Design,
    material: Isotropic,
    settings: Mapping[str, Any],
    flags: Mapping[str, Any],
) -> list[str]:
    """Write all the files aside first, so that a full disk leaves an earlier result whole.

    Returns the names of those written.
    """
    folder.mkdir(parents=True, exist_ok=True)
    title = folder.resolve().name
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        aside = Path(name)
        _write_cell(aside, design)
        save_matrix(aside / "stiffness.txt", design.C)
        save_matrix(aside / "stiffness.inp", design.C, name=title)
        if (k := design.conductivity) is not None:
            (aside / "conductivity.txt").write_text(tensor_table("conductivity", k), "ascii")
        plot.save_report(
            aside / "report.html",
            design.solid,
            design.C,
            history=design.history,
            stages=[step.stage for step in design.steps],
            settings=settings,
            notes=[*design.notes, *([] if design.converged else [f"The run {NOT_CONVERGED}."])],
            title=title,
            material=material,
            tensors=None if k is None else {"Conductivity": k},
        )
        about = {"format_version": FORMAT_VERSION, "torch_homo": __version__}
        outcome = {key: getattr(design, key) for key in _OUTCOME}
        text = json_text({**about, **settings, "outcome": outcome, "flags": dict(flags)})
        (aside / SETTINGS).write_text(f"{text}\n", "ascii")
        written = [file for file in FILES if (aside / file).exists()]
        for file in FILES:
            if file in written:
                os.replace(aside / file, folder / file)
            else:
                (folder / file).unlink(missing_ok=True)  # it would be that of the replaced result
    return written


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
    if not solid.any():
        note("design.stl is not written: no voxel is solid")
        return
    try:
        save_mesh(folder / "design.stl", solid)
    except (MemoryError, ValueError) as error:  # too large a mesh must not cost the whole run
        note(f"design.stl is not written: {error}")

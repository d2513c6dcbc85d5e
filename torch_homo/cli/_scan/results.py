"""A solved scan as text, as JSON, as a material card and as a report."""

from __future__ import annotations

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ... import plot
from ..._core.atomic import write_file
from ...io import _card, matrix
from ...io._request import size_text
from ...materials import Isotropic
from ...physics._physics import PHYSICS
from ...scans import Phase, Scan
from ...scans._labels import enumerated
from .. import _tensors
from .._messages import as_flags, in_flags, note
from . import flags

#: The title of each 3 x 3 tensor of a result. With underscores it is the tensor's key in JSON.
_TITLES = {"conductivity": "conductivity", "expansion": "thermal expansion"}
_SYMBOLS = {"C": "C", "young": "E", "poisson": "nu", "conductivity": "k", "expansion": "alpha"}
_MOST_ROWS = 12
#: Entries off the diagonal that are below this share of the largest are not worth a note.
_NEGLIGIBLE = 1e-3


class Results:
    """Solves a scan as the flags say, and presents the result. Every rank must make one.

    Attributes:
        local: a few figures of the local fields, by their keys in JSON; the caller adds them.
    """

    def __init__(self, scan: Scan, options: Namespace) -> None:
        with in_flags():
            result = scan.homogenize(**flags.solver_arguments(options))
        self.local: dict[str, Any] = {}
        self._scan, self._options, self._C = scan, options, result.stiffness
        self._tensors = {n: each for n in _TITLES if (each := getattr(result, n)) is not None}
        self._notes = list(map(as_flags, result.notes))
        solids = {phase for phase in scan.phases.values() if phase.material or phase.conductivity}
        self._solid = solids.pop() if len(solids) == 1 else None
        # The bound on the bulk modulus applies only to a binary cell of one isotropic solid.
        material = self._solid and not options.penalty and self._solid.material
        self._bounded = material if isinstance(material, Isotropic) else None
        labels = {
            str(label): {"fraction": fraction, **_constants(scan.phases[label])}
            for label, fraction in scan.fractions.items()
        }
        self._settings = {
            "file": options.file,
            "physics": list(scan.physics),
            "shape": list(scan.shape),
            "volume": scan.volume,
            "material": self._solid and _constants(self._solid),
            "labels": labels or None,
            "voxel_size": scan.voxel_size,
            **flags.values(options, flags.CELL_FLAGS),
            "crop": options.crop and flags.crop_text(options.crop),
        }

    def as_json(self) -> str:
        entries = {_TITLES[n].replace(" ", "_"): t.tolist() for n, t in self._tensors.items()}
        entries |= {**self.local, **self._settings, "notes": self._notes}
        return matrix.json_text(entries) if self._C is None else matrix.as_json(self._C, **entries)

    def lines(self) -> Iterator[str]:
        """The result as text."""
        scan = self._scan
        head = f"{self._options.file}: {size_text(scan.shape)} voxels"
        yield head if scan.fractions else f"{head}, of a solid with {_describe(scan.phases[1])}"
        for label, fraction in list(scan.fractions.items())[:_MOST_ROWS]:
            yield f"label {label:<6}{fraction:8.2%}  {_describe(scan.phases[label])}"
        if (more := len(scan.phases) - _MOST_ROWS) > 0:
            yield f"and {more} more, which --json lists"
        if self._C is None:
            yield f"{'volume':22}{scan.volume:.4f}"
        else:
            yield _tensors.describe(self._C, scan.volume, self._bounded)
        for name, tensor in self._tensors.items():
            yield _tensors.describe_tensor(_TITLES[name], tensor)
        for name, values in self.local.items():
            yield _tensors.describe_row(name.replace("_", " "), np.ravel(values).tolist())
        yield from (f"note: {text}" for text in self._notes)

    def save_matrix(self, name: str) -> None:
        """JSON and a card hold all tensors. Other files hold the main result of the one physics."""
        path, main = Path(name), PHYSICS[self._scan.physics[0]].gives[-1]
        if (suffix := path.suffix.lower()) in (".json", ".inp"):
            text = f"{self.as_json()}\n" if suffix == ".json" else "".join(self._card(path))
            write_file(path, text)
        elif main in self._tensors and path.name != "C":
            _tensors.save_tensor(path, _TITLES[main], self._tensors[main])
        elif self._C is not None:
            matrix.save_matrix(path, self._C)

    def _card(self, path: Path) -> Iterator[str]:
        name = path.stem if self._options.name is None else self._options.name
        if self._C is None:
            yield "** Homogenized by torch_homo. Axes 1, 2, 3 are the cell's x, y, z.\n"
            yield f"*MATERIAL, NAME={_card.label(name)}\n"
        else:
            yield _card.format_card(matrix.one_matrix(self._C).numpy(), name)
        # Abaqus and CalculiX read TYPE=ANISO of these keywords differently, but TYPE=ORTHO alike.
        for key, tensor in self._tensors.items():
            yield f"*{key.upper()}, TYPE=ORTHO\n"
            yield ",".join(f"{value:.8e}" for value in tensor.diagonal().tolist()) + "\n"
            if (left := tensor.triu(1).abs().max()) > _NEGLIGIBLE * tensor.abs().max():
                text = f"only the diagonal of the {_TITLES[key]}; entries up to {left:.3g}"
                note(f"{path} has {text} are left out")
                yield f"** WARNING: this is {text} are left out.\n"

    def report_writer(self) -> Callable[[str], None]:
        """A function that saves the report. Every rank must ask for it, and only rank 0 call it."""
        scan, notes, shown = self._scan, self._notes, self._scan.solid
        settings = {name: value for name, value in self._settings.items() if value is not None}
        if settings.pop("labels", None):
            settings.pop("material", None)
            for label, fraction in scan.fractions.items():
                settings[f"label {label}"] = f"{fraction:.2%}, {_describe(scan.phases[label])}"
            if self._solid is None and scan.volume == 1:  # a full block would show nothing
                commonest = max(scan.fractions, key=scan.fractions.__getitem__)
                shown = np.asarray(scan.labels != commonest)
                text = (
                    f"the cell has no void; the picture and its volume leave out label {commonest}"
                )
                notes = [text, *notes]
        return functools.partial(
            plot.save_report,
            field=self._options.ranks.gather(torch.from_numpy(shown)),
            C=self._C,
            settings=settings,
            notes=notes,
            title=Path(self._options.file).name,
            material=self._bounded,
            tensors={_TITLES[name].capitalize(): each for name, each in self._tensors.items()},
        )


def _constants(phase: Phase) -> dict[str, Any]:
    """A phase's constants by their keys in JSON."""
    found = dict(vars(phase))
    if isinstance(material := found.pop("material"), Isotropic):
        found = {"young": material.young, "poisson": material.poisson, **found}
    elif material:
        found = {"C": material.matrix().tolist(), **found}
    return {name: value for name, value in found.items() if value is not None}


def _describe(phase: Phase) -> str:
    """Text such as ``E = 210, nu = 0.3 and anisotropic k``."""
    words = [
        f"{_SYMBOLS[name]} = {value:g}"
        if isinstance(value, float)
        else f"anisotropic {_SYMBOLS[name]}"
        for name, value in _constants(phase).items()
    ]
    return enumerated(words) or "void"

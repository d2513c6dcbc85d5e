"""A solved cell as text, as JSON, as a material card and as a report."""

from __future__ import annotations

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import plot
from ..._core.atomic import write_file
from ...io import _card, matrix
from ...io._errors import size_text
from ...materials import Fluid, Isotropic
from ...physics._physics import PHYSICS
from ...properties._table import figures_of
from ...scans import Phase, Scan, ScanResult
from ...scans._labels import enumerated
from .. import _tensors
from .._messages import as_flags, in_flags, note
from .._strength import Strengths, describe_strengths
from . import flags

#: The title of each 3 x 3 tensor of a result. With underscores it is the tensor's key in JSON.
_TITLES = {"conductivity": "conductivity", "expansion": "thermal expansion"}
_SYMBOLS = {
    "C": "C",
    "young": "E",
    "poisson": "nu",
    "bulk": "a fluid's K",
    "conductivity": "k",
    "expansion": "alpha",
}
_TRANSPORT = ("tortuosity", "formation_factor")
_MOST_ROWS = 12
#: Entries off the diagonal that are below this share of the largest are not worth a note.
_NEGLIGIBLE = 1e-3


class Results:
    """Presents a result. ``solid`` is the cell's one phase that is not void, if it has only one.

    ``settings`` say what was solved, by their keys in JSON.

    Attributes:
        local: a few figures of the local fields, by their keys in JSON; the caller adds them.
        strength: likewise, if it was asked for.
    """

    def __init__(
        self, result: ScanResult, options: Namespace, settings: dict[str, Any], solid: Phase | None
    ) -> None:
        self.local: dict[str, Any] = {}
        self.strength: Strengths | None = None
        self._options, self._settings, self._C = options, settings, result.stiffness
        self._tensors = {n: each for n in _TITLES if (each := getattr(result, n)) is not None}
        self._transport = {
            n: x.tolist() for n in _TRANSPORT if (x := getattr(result, n)) is not None
        }
        self._notes = list(map(as_flags, result.notes))
        self._errors: dict[str, Any] = {
            key: result.error_of(lambda each, key=key: _figures(each)[key]).tolist()  # type: ignore[misc]
            for key in (_figures(result) if result.coarser else ())
        }
        # The bound on the bulk modulus applies only to a binary cell of one isotropic solid.
        material = solid and not options.penalty and solid.material
        self._bounded = material if isinstance(material, Isotropic) else None

    def _head(self) -> Iterator[str]:
        """The lines that say what was solved."""
        raise NotImplementedError

    def _foot(self) -> list[str]:
        """The lines between the results and the notes."""
        return []

    def _for_report(self, settings: dict[str, Any], notes: list[str]) -> Any:
        """The voxels to show, on rank 0. It may change the report's settings and notes."""
        raise NotImplementedError

    def as_json(self) -> str:
        entries = {_TITLES[n].replace(" ", "_"): t.tolist() for n, t in self._tensors.items()}
        entries |= self._transport | ({"errors": self._errors} if self._errors else {})
        entries |= {"yield_strength": self.strength.values} if self.strength else {}
        entries |= {**self.local, **self._settings, "notes": self._notes}
        if self._C is None:
            return matrix.json_text(entries)
        figures = {key: value.item() for key, value in figures_of(self._C).items()}
        return matrix.as_json(self._C, **{"constants": figures, **entries})

    def lines(self) -> Iterator[str]:
        """The result as text."""
        yield from self._head()
        volume, errors = self._settings["volume"], self._errors
        if self._C is None:
            yield f"{'volume':22}{volume:.4f}"
        else:
            yield _tensors.describe(self._C, volume, self._bounded, errors=errors)
        for name, tensor in self._tensors.items():
            yield _tensors.describe_tensor(_TITLES[name], tensor)
            if name in errors:
                yield _tensors.describe_row("along x, y, z", tensor.diag().tolist(), errors[name])
            for key, values in self._transport.items() if name == "conductivity" else ():
                yield _tensors.describe_row(key.replace("_", " "), values, errors.get(key))
        if self.strength:
            yield from describe_strengths(self._strength_rows())
        for name, values in self.local.items():
            yield _tensors.describe_row(name.replace("_", " "), np.ravel(values).tolist())
        yield from self._foot()
        yield from (f"note: {text}" for text in self._notes)

    def _strength_rows(self) -> dict[str, list[float]]:
        return {size_text(self._settings["shape"]): self.strength.values} if self.strength else {}

    def save_matrix(self, name: str) -> None:
        """JSON and a card hold all tensors. Other files hold the main result of the one physics."""
        path, main = Path(name), PHYSICS[self._settings["physics"][0]].gives[-1]
        if main == "expansion" and not (self._options.physics or self._options.expansion):
            main = "stiffness"  # only a sidecar asked for the expansion, and as an extra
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
        settings = {name: value for name, value in self._settings.items() if value is not None}
        settings |= {
            key: ", ".join(f"{x:.5g}" for x in row) for key, row in self._transport.items()
        }
        notes = list(self._notes)
        return functools.partial(
            plot.save_report,
            field=self._for_report(settings, notes),
            C=self._C,
            settings=settings | {"errors": self._errors},
            notes=notes,
            title=Path(self._options.file).name,
            material=self._bounded,
            tensors={_TITLES[name].capitalize(): each for name, each in self._tensors.items()},
            strength=self._strength_rows(),
            **(self.strength.picture if self.strength else {}),
        )


class ScanResults(Results):
    """Solves a scan as the flags say. Every rank must make one."""

    def __init__(self, scan: Scan, options: Namespace) -> None:
        with in_flags():
            arguments = flags.solver_arguments(options)
            result = scan.homogenize(**arguments, estimate_error=options.estimate_error)
        solids = {phase for phase in scan.phases.values() if phase.material or phase.conductivity}
        self._scan, self._solid = scan, solids.pop() if len(solids) == 1 else None
        labels = {
            str(label): {"fraction": fraction, **constants_of(scan.phases[label])}
            for label, fraction in scan.fractions.items()
        }
        settings = {
            "file": options.file,
            "physics": list(scan.physics),
            "shape": list(scan.shape),
            "volume": scan.volume,
            "material": self._solid and constants_of(self._solid),
            "labels": labels or None,
            "voxel_size": scan.voxel_size,
            **flags.values(options, (*flags.CELL_FLAGS, "orientations")),
            "threshold": scan.threshold,
            "voxel_unit": scan.unit,
            "voxel_size_source": scan.voxel_size_source,
            "crop": options.crop and flags.crop_text(options.crop),
        }
        super().__init__(result, options, settings, self._solid)

    def _head(self) -> Iterator[str]:
        scan = self._scan
        head = f"{self._options.file}: {size_text(scan.shape)} voxels"
        yield (
            head if scan.fractions else f"{head}, of a solid with {describe_phase(scan.phases[1])}"
        )
        for label, fraction in list(scan.fractions.items())[:_MOST_ROWS]:
            yield f"label {label:<6}{fraction:8.2%}  {describe_phase(scan.phases[label])}"
        if (more := len(scan.phases) - _MOST_ROWS) > 0:
            yield f"and {more} more, which --json lists"

    def _foot(self) -> list[str]:
        return [flags.describe_voxels(self._scan)]

    def _for_report(self, settings: dict[str, Any], notes: list[str]) -> Any:
        scan, shown = self._scan, self._scan.solid
        if settings.pop("labels", None):
            settings.pop("material", None)
            for label, fraction in scan.fractions.items():
                settings[f"label {label}"] = f"{fraction:.2%}, {describe_phase(scan.phases[label])}"
            if self._solid is None and scan.volume == 1:  # a full block would show nothing
                commonest = max(scan.fractions, key=scan.fractions.__getitem__)
                shown = np.asarray(scan.labels != commonest)
                text = f"the picture and its volume leave out label {commonest}"
                notes.insert(0, f"the cell has no void; {text}")
        return self._options.ranks.gather(torch.from_numpy(shown))


@functools.lru_cache(maxsize=4)
def _figures(result: ScanResult) -> dict[str, Tensor]:
    """All that gets an estimate of its error. A 3 x 3 tensor gets one for its diagonal."""
    figures = {} if result.stiffness is None else figures_of(result.stiffness)
    others = {n: each for n in (*_TITLES, *_TRANSPORT) if (each := getattr(result, n)) is not None}
    return figures | {name: x.diag() if x.ndim == 2 else x for name, x in others.items()}


def constants_of(phase: Phase) -> dict[str, Any]:
    """A phase's constants by their keys in JSON."""
    found = dict(vars(phase))
    if isinstance(material := found.pop("material"), Isotropic):
        found = {"young": material.young, "poisson": material.poisson, **found}
    elif isinstance(material, Fluid):
        found = {"bulk": material.bulk, **found}
    elif material:
        found = {"C": material.matrix().tolist(), **found}
    return {name: value for name, value in found.items() if value is not None}


def describe_phase(phase: Phase) -> str:
    """Text such as ``E = 210, nu = 0.3 and anisotropic k``."""
    words = [
        f"{_SYMBOLS[name]} = {value:g}"
        if isinstance(value, float)
        else f"anisotropic {_SYMBOLS[name]}"
        for name, value in constants_of(phase).items()
    ]
    return enumerated(words) or "void"

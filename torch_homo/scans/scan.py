"""``Scan``: the periodic cell that a scan's values describe, and its effective properties."""

from __future__ import annotations

import copy
import dataclasses
import functools
import math
import sys
from collections.abc import Collection, Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._core import arguments, memory
from .._core.atomic import PathLike
from .._distributed.ranks import ALONE, Ranks
from .._solver.symmetry import orbits
from ..io._errors import size_text
from ..io.volume import Array, Volume
from ..materials import Fluid, Material
from ..physics._deviations import oriented
from ..physics._physics import PHYSICS, Physics
from ..physics._problem import CellProblem
from ..physics._settings import Settings
from ..physics._slabs.problem import on_slabs
from ..physics.elasticity import Elasticity
from ..physics.local import LocalFields, local_fields
from ..physics.orientation import Orientation
from ..physics.strength import Yielding, yielding
from . import _contacts, _field_kind, _labels, _notes, _weights, region
from ._assignment import Assignment, without_redundant
from ._checks import check_combination, check_orientation, check_stiffness
from ._slabs import Layout
from .result import ScanResult as ScanResult
from .result import transport_of

_SPLIT = "corner_contacts=False"


class Scan:
    """A periodic cell made from a scan: either one solid and void, or labels with materials.

    The field is cropped, then thresholded and inverted, and then mirrored. A field of 0 and one
    other value, or a level set, needs no argument. Any other needs ``threshold``, ``penalty`` or
    materials by label: the values are never guessed at.

    Args:
        field: ``[x, y, z]``, as a NumPy array, a tensor, or an :class:`io.Volume`, such as
            :func:`io.read` returns. That also has the voxel size and any sidecar's materials.
        threshold: values of this and above are solid; in a level set, those below it. With
            materials by label, the solid has the label 1 and the rest 0. ``"otsu"`` finds one
            from the histogram of the cropped field.
        penalty: the values are densities from 0 to 1, and a voxel's stiffness or conductivity is
            ``density**penalty`` times the solid's.
        invert: swap solid and void.
        crop: the part to take; see :func:`crop`.
        mirror: reflect the field along x, y and z, which makes it periodic.
        material: the elastic material of the one solid, or a mapping from labels to materials. A
            key is a label or a ``range`` of labels, a later key overrules an earlier one, and the
            value None is void. A label without a key has the sidecar's material.
        conductivity: the same for the conductivity: numbers or symmetric 3 x 3 arrays.
        expansion: the same for the coefficient of thermal expansion.
        orientation: an :class:`Orientation` whose row n rotates the materials of label n.
        corner_contacts: whether voxels that touch only at an edge or a corner are joined there.
        materials_from: a chfem sidecar (``.nf``) to use in place of the file's own.
        physics: ``"elasticity"``, ``"conduction"``, ``"expansion"``, or a list of these. By
            default it is all that the materials above describe, or else the sidecar's analysis, or
            else elasticity. An empty list gives a cell that is only to be drawn or meshed; it
            needs no materials, and its densities are cut at 0.5.
        ranks: as in :func:`io.read`. The field and the arrays below are then this rank's slab, all
            else describes the whole cell, and every rank must make the same calls.

    Attributes:
        density: ``[x, y, z]``: booleans that are true in the solid, or densities with ``penalty``.
        labels: ``[x, y, z]``, or None for a cell of one solid.
        phases: the :class:`Phase` of each label. The one solid has the label 1.
        fractions: each label's share of the volume; empty for a cell of one solid.
        volume: the share of the cell that is solid.
        threshold: the one that was used, as a number, or None.
        shape: the cell's voxels along x, y and z.
        voxel_size: a voxel's three edges, or None if they are unknown and so taken as equal.
        unit, voxel_size_source: as in :class:`io.Volume`.
        cell_size: the cell's three edges, or None likewise.
        physics: the names of what :meth:`homogenize` solves.
        input_notes: the first of the :attr:`notes`: those on how the field and the arguments were
            interpreted.

    Example:
        >>> scan = th.scans.Scan(th.io.read("foam.tif"), threshold=90, crop=64, mirror=True)
        >>> C = scan.homogenize().stiffness
    """

    def __init__(
        self,
        field: region.Source,
        *,
        threshold: float | Literal["otsu"] | None = None,
        penalty: float | None = None,
        invert: bool = False,
        crop: region.Box | None = None,
        mirror: bool = False,
        material: Material | Mapping[Any, Material | None] | None = None,
        conductivity: Any = None,
        expansion: Any = None,
        orientation: Orientation | None = None,
        corner_contacts: bool = True,
        materials_from: PathLike | None = None,
        physics: str | Collection[str] | None = None,
        ranks: Ranks = ALONE,
    ) -> None:
        self._layout = layout = Layout(ranks)
        given = {"material": material, "conductivity": conductivity, "expansion": expansion}
        given = {name: value for name, value in given.items() if value is not None}
        with layout.together():
            source = region.volume_of(field)
            automatic = isinstance(threshold, str) and threshold == "otsu"
            level = (
                None if threshold is None or automatic else arguments.real(threshold, "threshold")
            )
            penalty = None if penalty is None else arguments.positive(penalty, "penalty")
            relabelled = threshold is not None or penalty is not None or invert
            materials = Assignment(
                source, physics, given, materials_from, relabelled, corner_contacts
            )
            check_combination(threshold, penalty, invert, mirror, materials.by_label)
        self.physics, self.voxel_size = materials.physics, source.voxel_size
        self.unit, self.voxel_size_source = source.unit, source.voxel_size_source
        self._penalty, self._mirrored, self._orientation = penalty, mirror, orientation
        self._split = not arguments.one_of(corner_contacts, "corner_contacts", (True, False))
        if self._split and "expansion" in self.physics:
            raise ValueError(f"{_SPLIT} serves stiffness and conduction, not expansion; keep one")

        part = source.values if crop is None else region.cropped(source.values, crop, layout)
        if automatic:
            level, on_level = _field_kind.automatic_threshold(source, part, layout)
        self.threshold = level
        voxels, notes = _field_kind.interpret(source, part, level, penalty, materials, layout)
        notes += [on_level] if automatic else []
        if invert:
            voxels = ~voxels if voxels.dtype == bool else 1 - voxels
        whole = functools.partial(region.mirrored, layout=layout) if mirror else np.asarray
        self.labels: Array | None = None
        if materials.by_label:
            where = "the scan" if crop is None else "the crop of the scan"
            where += ", once cut at its threshold," * (voxels is not part)
            self.fractions = _labels.fractions(voxels, layout)
            self.phases = materials.phases(self.fractions, where)
            notes += materials.absent(self.fractions)
            # A pore that conducts still counts as void if the stiffness is solved for too.
            main = {n: getattr(phase, materials.needs[0]) for n, phase in self.phases.items()}
            void = [n for n, value in main.items() if not value or isinstance(value, Fluid)]
            self.labels = whole(voxels)
            voxels = np.isin(voxels, np.array(void, voxels.dtype), invert=True)
        else:
            self.fractions, self.phases = {}, {1: materials.solid()}
        if orientation is not None:
            check_orientation(orientation, self.phases if materials.by_label else None, mirror)
        self.input_notes = (*source.notes, *materials.notes, *notes)
        self.density: Array = whole(voxels)
        self.shape = layout.shape(self.density)
        self.cell_size = Volume(np.broadcast_to(0, self.shape), None, self.voxel_size).cell_size
        totals = layout.collect(float(self.density.sum(dtype=np.float64)))
        self.volume = math.fsum(totals) / math.prod(self.shape)

    @property
    def solid(self) -> Array:
        """Booleans ``[x, y, z]``: the voxels that a mesh or a picture shows."""
        return self.density if self.density.dtype == bool else self.density >= 0.5

    @functools.cached_property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting a result: loose pieces, mismatched faces and the like."""
        found = _notes.on_geometry(self.density, self.labels, self._mirrored, self._layout)
        if len(set(edges := self.voxel_size or ())) > 1:
            stretched = f"the voxels are not cubes: {' x '.join(f'{h:.6g}' for h in edges)}"
            return (*self.input_notes, stretched, *found)
        return (*self.input_notes, *found)

    @torch.no_grad()
    def homogenize(
        self,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        progress: bool = False,
        estimate_error: bool = False,
        **options: Any,
    ) -> ScanResult:
        """The effective tensors for each of :attr:`physics`. They carry no gradients.

        Args:
            dtype: float32 or float64, whatever the type of the field.
            device: where the cell is solved.
            progress: print a line on standard error before and after each solve.
            estimate_error: also solve two scans of half the resolution, for
                :meth:`ScanResult.error_of`. That takes about a quarter more time.
            options: ``symmetry``, ``tol`` and ``solver``, as in :func:`homogenize`. A mirrored cell
                uses its mirror planes without being told.
        """
        settings = Settings(**self._settings(dtype, **options))
        tensors, notes = self._solve(settings, dtype, device, progress, with_notes=True)
        # Every second voxel has the mirror planes and the cell's size, but no other symmetry.
        mirrors, coarser = "reflect3" if self._mirrored else None, []
        settings = settings._replace(symmetry=mirrors, cell_size=self.cell_size or self.shape)
        for scan in map(self._halved, range(2 * bool(estimate_error))):
            coarser.append(ScanResult((), **scan._solve(settings, dtype, device, progress)[0]))
        notes = list(dict.fromkeys([*self.notes, *notes]))
        return ScanResult(tuple(notes), **tensors, coarser=tuple(coarser))

    def _solve(
        self, settings: Settings, dtype: torch.dtype, device: torch.device | str, progress: bool,
        with_notes: bool = False,
    ) -> tuple[dict[str, Any], list[str]]:  # fmt: skip
        """The tensors by their names in a result, and the notes on them."""
        tensors: dict[str, Tensor] = {}
        notes, layout, slabs = list[str](), self._layout, self._layout.slabs(self.density)
        for name in without_redundant(self.physics):
            physics = PHYSICS[name]
            with layout.together():
                weights, materials = self._solver_input(physics, dtype, device)
                constants = physics.constants(*materials)
                field, constants = oriented(weights, constants, self._grains(), settings.symmetry)
            problem = on_slabs(CellProblem(physics, settings, split=self._split), slabs)
            what = f"{size_text(self.shape)} voxels, {self.volume:.1%} solid, for {name}"
            _say(progress, f"solving {what}" + f", on {layout.parts} ranks" * (layout.parts > 1))
            field = problem.as_field(field)
            solved = problem.forward(constants, field, constants.table.detach(), False)
            report = problem.solver.report
            assert report is not None
            _say(progress, f"solved in {report.iterations} CG steps and {report.seconds:.3g} s")
            tensors |= physics.response(solved[0].cpu()).solved
            notes += report.notes
            problem.solver.reset()  # the next solve, or finding the notes, needs the memory
            if with_notes and not self._split:
                notes += _contacts.notes(weights, field, constants.table, solved, slabs, _SPLIT)
            del weights, field, solved
        if "conductivity" in tensors:
            tensors |= self._transport(tensors["conductivity"])
        return tensors, notes

    def _transport(self, conductivity: Tensor) -> dict[str, Tensor]:
        """The formation factor and the tortuosity, if the cell has one isotropic conductor."""
        conducting = {n: k for n, phase in self.phases.items() if (k := phase.conductivity)}
        if self._penalty or len(kinds := set(conducting.values())) != 1:
            return {}
        share = sum(self.fractions[n] for n in conducting) if self.fractions else self.volume
        return transport_of(conductivity, kinds.pop(), share)

    def _halved(self, first: int) -> Scan:
        """The cell as a coarser scanner would see it: every second voxel, from ``first`` on."""
        x, y, z = (
            list(range(min(first, n - 1), n, 2)) for n in np.array(self.shape) >> self._mirrored
        )
        coarse, layout = copy.copy(self), self._layout

        def halved(values: Array) -> Array:
            values = layout.take(values, x)[:, y][:, :, z]
            return region.mirrored(values, layout) if self._mirrored else values

        coarse.density = halved(self.density)
        coarse.labels = None if self.labels is None else halved(self.labels)
        coarse.shape = layout.shape(coarse.density)
        return coarse

    def _grains(self) -> Orientation | None:
        """The orientation of each voxel. Labels without a row have nothing to rotate."""
        if self._orientation is None or self.labels is None:
            return None
        rows = self.labels.astype(np.int64).clip(0, self._orientation.shape[0] - 1)
        return dataclasses.replace(self._orientation, grains=rows)

    def local_fields(
        self,
        strain: Any,
        *,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        progress: bool = False,
        **options: Any,
    ) -> LocalFields:
        """Each voxel's displacement, strain and stress under a mean strain of the cell.

        ``strain`` is that of :func:`local_fields`, and the rest is as in :meth:`homogenize`.
        """
        self._check_for_fields("strain=")
        settings = self._settings(dtype, orientation=self._grains(), **options)
        weights, materials = self._solver_input(Elasticity, dtype, device)
        _say(progress, f"solving {size_text(self.shape)} voxels for the local fields")
        return local_fields(weights, strain, *materials, **settings)

    def yield_strength(self, stress: Any, yield_stress: Any = 1.0, **options: Any) -> Tensor:
        """The factor on a mean ``stress`` at which the cell yields; see :func:`yield_strength`.

        ``yield_stress`` is one number for all solids, or a mapping from labels as ``material`` is.
        Labels that it leaves out never yield. ``options`` are those of :meth:`homogenize`.
        """
        return self._yielding(stress, yield_stress, **options).strength.cpu()

    @torch.no_grad()
    def _yielding(
        self, stress: Any, yield_stress: Any, dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu", progress: bool = False, **options: Any,
    ) -> Yielding:  # fmt: skip
        self._check_for_fields("yield_stress=")
        if self._orientation is not None:
            raise ValueError("yield_stress= does not go with orientation=; use the local fields")
        settings = Settings(**self._settings(dtype, **options))
        if self.labels is None:
            if isinstance(yield_stress, Mapping):
                raise ValueError("the cell is one solid, so yield_stress= is one number")
            weights, (materials,) = self._solver_input(Elasticity, dtype, device)
        else:
            materials, yield_stress, shares = _weights.yielding_phases(self.phases, yield_stress)
            weights = self._weights(shares, dtype, arguments.device_of(device))
        _say(progress, f"solving {size_text(self.shape)} voxels for the strength")
        return yielding(weights, stress, materials, yield_stress, settings)

    def _check_for_fields(self, argument: str) -> None:
        check_stiffness(self.physics, argument)
        if self._layout.parts > 1:
            raise ValueError(
                f"{argument} needs the whole cell in one process; run it without torchrun"
            )
        if self._split:
            raise ValueError(f"{_SPLIT} serves stiffness and conduction, not {argument}; keep one")

    def _settings(
        self, dtype: torch.dtype, symmetry: str | None = None, **options: Any
    ) -> dict[str, Any]:
        """The keywords of a solve. Raises unless all phases have the symmetry that it uses."""
        if not self.physics:
            raise ValueError("physics= is empty, so there is nothing to solve; leave it out")
        arguments.check_dtype(dtype)
        orbits.check_name(symmetry)
        mirrors = "reflect3" if self._mirrored else None
        for argument, needed in (("mirror=True", mirrors), (f"symmetry={symmetry!r}", symmetry)):
            broken = {
                label
                for label, phase in self.phases.items()
                for name in self.physics
                if needed and not _weights.has_symmetry(phase, PHYSICS[name], needed, dtype)
            }
            if broken:
                whose = _labels.named(broken) if self.fractions else "the solid"
                alike = " and alike along x, y and z" * orbits.is_cubic(needed)
                raise ValueError(
                    f"{argument} needs materials that are aligned with the axes{alike}, unlike the "
                    f"constants of {whose}; leave it out"
                )
        return dict(symmetry=symmetry or mirrors, cell_size=self.cell_size, **options)

    def _solver_input(
        self, physics: type[Physics], dtype: torch.dtype, device: torch.device | str
    ) -> tuple[Tensor, list[list[Any]]]:
        """The weights ``[material, x, y, z]``, and a list of those materials for each property."""
        device, needed = arguments.device_of(device), self.density.size * dtype.itemsize
        what = f"a cell of {size_text(self.shape)} voxels"
        if self.labels is None:
            memory.require(needed, device, what, region.CROP_IT)
            scale = arguments.as_tensor(self.density).to(device, dtype)[None]
            materials = [[getattr(self.phases[1], name)] for name in physics.needs]
            return scale.pow(self._penalty) if self._penalty else scale, materials
        materials, shares = _weights.basis_of(self.phases.values(), physics)
        return self._weights(shares, dtype, device), materials

    def _weights(self, shares: Array, dtype: torch.dtype, device: torch.device) -> Tensor:
        """The fields of some materials, from each label's ``shares`` of them."""
        assert self.labels is not None
        needed = self.labels.size * dtype.itemsize
        what = f"a cell of {size_text(self.shape)} voxels"
        for place in {memory.HOST, device}:
            memory.require(shares.shape[1] * needed, place, what, region.CROP_IT)
        return _weights.weights_of(self.labels, self.phases, shares, dtype).to(device)


def _say(progress: bool, text: str) -> None:
    if progress:
        print(text, file=sys.stderr, flush=True)

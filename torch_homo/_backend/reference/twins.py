"""Plain torch twins of the native ops, with the same names and arguments.

They define what each op computes, the tests compare the kernels with them, and they are the path
for a device without kernels. Every op writes into its arguments and returns nothing.

Shapes: scalar fields are ``[cell, x, y, z]``, nodal vector fields ``[cell, case, x, y, 3, z]``, and
``sums`` is ``[cell, case]`` in float64. ``cases`` numbers the load cases (see ``load_cases.py``),
and ``element`` is ``[lambda, mu, excess, hx, hy, hz]``. Vector inputs must be zero in the
components that a mirror plane fixes.

``active``, if given, has a byte for each sum: 0 for a system that has converged. A load case with
no active system is skipped: its output stays as it is, and its sums are 0.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array
from ..._core.boundaries import element_counts, mirror_planes, node_counts
from .. import brick, stencil
from ..laws import LAME, Law
from . import gather

Ints = Sequence[int]
Floats = Sequence[float]


class Element:
    """A brick with these edges, for each material of a table."""

    def __init__(self, law: Law, table: Array, edges: Floats) -> None:
        self.law, self.table, self._corners = law, table, np.array(brick.CORNERS) * np.array(edges)
        inverse_edges = [1 / h for h in edges]
        self.matrices = math.prod(edges) * brick.element_matrices(law, table, inverse_edges)

    def unit_displacements(self, cases: Ints) -> Array:
        """``[case, 24]``: the corner displacements that give each load case's mean strain."""
        return np.stack([(self._corners @ self.law.unit_gradient(c).T).ravel() for c in cases])


Material = Floats | Element


def _total(values: Tensor, out: Tensor | None) -> None:
    """Sum over the dimensions that ``out`` lacks. Rows are summed first, as MPS has no float64."""
    if out is not None:
        rows = values.sum(-1).to(out.device).double()
        out.copy_(rows.reshape(*out.shape, -1).sum(-1))


def _per_system(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like.dtype).to(like.device)[:, :, None, None, None, None]


def _keep_skipped(new: Tensor, out: Tensor, sums: Tensor | None, active: Tensor | None) -> None:
    """Copy the load cases that run from ``new`` to ``out``, and zero the sums of the others."""
    if active is not None:
        runs = active.view(*out.shape[:2], -1).bool().any(2)
        new = torch.where(runs.to(out.device)[:, :, None, None, None, None], new, out)
        if sums is not None:
            sums.view(*runs.shape, -1).masked_fill_(~runs[..., None], 0)
    out.copy_(new)


def _element(element: Material) -> Element:
    if isinstance(element, Element):
        return element
    return Element(LAME, np.array([element[:3]]), element[3:])


def _fields(scale: Tensor) -> Tensor:
    return scale if scale.ndim == 5 else scale[:, None]


def _dot(a: Tensor, b: Tensor, out: Tensor | None, element: Element) -> None:
    _total(stencil.by_system(a * b, element.law.systems_per_case), out)


def _deformations(
    u: Tensor, boundary: Ints, cases: Ints, element: Element, strained: bool
) -> Tensor:
    """``[cell, case, x, y, z, 24]``, relative to corner 0 so that translations vanish exactly."""
    corners = gather.gather_corners(u, boundary, cases)
    values = (corners - corners[..., :1, :]).flatten(-2)
    if strained:
        values += u.new_tensor(element.unit_displacements(cases))[:, None, None, None]
    return values


def _strains(u: Tensor, boundary: Ints, cases: Ints, element: Element) -> Tensor:
    """The deformations with the mean strain added, as ``[cell, system, x, y, z, 24]``."""
    values = _deformations(u, boundary, cases, element, strained=True)
    if element.law.systems_per_case == 1:
        return values
    temperatures = values.unflatten(-1, (8, 3)).transpose(1, -1)  # each becomes a case's u_x
    return torch.nn.functional.pad(temperatures, (0, 2)).flatten(-2)


def _element_forces(deformations: Tensor, scale: Tensor, element: Element) -> Tensor:
    forces = torch.zeros_like(deformations)
    for field, matrix in zip(_fields(scale).unbind(1), element.matrices, strict=True):
        forces.addcmul_(deformations @ scale.new_tensor(matrix), field[:, None, ..., None])
    return forces


def _apply(
    scale: Tensor, x: Tensor, boundary: Ints, cases: Ints, element: Element,
    strained: bool = False,
) -> Tensor:  # fmt: skip
    forces = _element_forces(_deformations(x, boundary, cases, element, strained), scale, element)
    return gather.scatter_corners(forces.unflatten(-1, (8, 3)), boundary, cases)


def force(
    scale: Tensor, u: Tensor | None, out: Tensor, sums: Tensor,
    boundary: Ints, cases: Ints, element: Material,
) -> None:  # fmt: skip
    """``out = f - K u`` under each unit strain, with ``u = 0`` if absent.

    ``sums`` is ``[cell, case, 2]``: ``out . out``, and the strain energy of the stored elements.
    """
    u, element = torch.zeros_like(out) if u is None else u, _element(element)
    out.copy_(-_apply(scale, u, boundary, cases, element, strained=True))
    _dot(out, out, sums[..., 0], element)
    strains = _strains(u, boundary, cases, element)
    forces = _element_forces(strains, scale * stencil.element_shares(scale, boundary), element)
    _total((strains * forces).sum(-1), sums[..., 1])


def product(
    scale: Tensor, x: Tensor, out: Tensor, sums: Tensor, active: Tensor | None,
    boundary: Ints, cases: Ints, element: Material,
) -> None:  # fmt: skip
    """``out = K x``; ``sums = x . out``."""
    element = _element(element)
    forces = _apply(scale, x, boundary, cases, element)
    _dot(x, forces, sums, element)
    _keep_skipped(forces, out, sums, active)


def smooth(
    scale: Tensor, inverse_diagonal: Tensor, b: Tensor, x: Tensor, spare: Tensor,
    coarse: Tensor | None, sums: Tensor | None, weights: Floats, from_zero: bool,
    coarse_boundary: Ints, boundary: Ints, cases: Ints, element: Material,
) -> None:  # fmt: skip
    """Jacobi steps on ``K x = b``, from ``x`` (or zero) plus the interpolated ``coarse``.

    ``weights`` is ``[step, component]``, flattened. The first step from zero needs no product. Each
    other step writes to the other of ``x`` and ``spare``, starting with ``spare``, so the result is
    there after an odd number of them. ``sums`` is ``b`` dotted with the result.
    """
    steps, element = list(b.new_tensor(weights).view(-1, 3, 1)), _element(element)
    inverse = inverse_diagonal[:, None, :, :, None, :]
    value = steps.pop(0) * inverse * b if from_zero else x
    if coarse is not None:
        value = value + gather.interpolate(coarse, coarse_boundary, scale.shape[-3:], boundary)
    for step, out in zip(steps, itertools.cycle((spare, x))):
        value = out.copy_(
            value + step * inverse * (b - _apply(scale, value, boundary, cases, element))
        )
    _dot(b, value, sums, element)


def restrict_residual(
    scale: Tensor, b: Tensor, x: Tensor | None, work: Tensor, coarse: Tensor, coarse_boundary: Ints,
    boundary: Ints, cases: Ints, element: Material,
) -> None:  # fmt: skip
    """``coarse`` is the transpose of interpolation applied to ``b - K x``; ``x`` may be absent.

    ``work`` is scratch, for a device that needs it.
    """
    residual = b if x is None else b - _apply(scale, x, boundary, cases, _element(element))
    coarse.copy_(
        gather.restrict(residual, scale.shape[-3:], boundary, coarse.shape, coarse_boundary)
    )
    stencil.hold_mirrors(coarse, coarse_boundary, cases)


def prolong(coarse: Tensor, out: Tensor, coarse_boundary: Ints, boundary: Ints) -> None:
    """``out`` is ``coarse``, interpolated trilinearly."""
    shape = element_counts([out.shape[dim] for dim in stencil.VECTOR_DIMS], boundary)
    out.copy_(gather.interpolate(coarse, coarse_boundary, shape, boundary))


def v_cycle(
    b: Tensor, x: Tensor, spare: Tensor, coarse: Sequence[Tensor], sums: Tensor | None,
    active: Tensor | None, scales: Sequence[Tensor], inverse_diagonals: Sequence[Tensor],
    weights: Floats, degrees: Ints, all_edges: Floats, boundary: Ints, cases: Ints,
    element: Material,
) -> None:  # fmt: skip
    """``x`` is one V-cycle's approximation of ``K^-1 b``; ``sums = b . x``.

    The lists have one entry for each level, or three. A level takes ``degree`` Jacobi steps before
    and after its coarse correction, with as many triples of ``weights``; the first may take none.
    ``spare`` is scratch, and so is ``coarse``, which has each further level's three vectors.
    """
    material, degree = _element(element), degrees[0]
    level = boundary[:3], cases, Element(material.law, material.table, all_edges[:3])
    fields, own, vectors = (scales[0], inverse_diagonals[0], b), weights[: 3 * degree], [spare]
    vectors.append(result := torch.empty_like(x))
    if degree:
        smooth(*fields, spare, result, None, None, own, True, boundary[:3], *level)
        vectors = vectors[:: 1 if degree % 2 else -1]  # the smoothed one first
    correction, to = None, boundary[3:6]
    if coarse:
        rhs, correction, room, *others = coarse
        restrict_residual(scales[0], b, vectors[0] if degree else None, vectors[1], rhs, to, *level)
        lists = scales[1:], inverse_diagonals[1:], weights[3 * degree :], degrees[1:], all_edges[3:]
        v_cycle(rhs, correction, room, others, None, None, *lists, boundary[3:], cases, material)
    if degree:
        smooth(*fields, vectors[0], vectors[1], correction, None, own, False, to, *level)
    else:
        prolong(coarse[1], result, to, boundary[:3])
    _dot(b, result, sums, material)
    _keep_skipped(result, x, sums, active)


def diagonal(
    scale: Tensor, out: Tensor, jump: Floats, boundary: Ints, moved: Tensor | None = None
) -> None:
    """The inverse of the smoother's diagonal on each node, and 0 on a node in the void.

    The diagonal is the sum of the eight scales around a node, plus ``jump`` times the differences
    between them along each axis; ``_solver/multigrid/smoother.py`` says why. With several fields,
    the differences are those of ``moved``.
    """
    nodes = node_counts(scale.shape[1:], boundary)
    padded = gather.unfold(scale, (1, 1, 1), boundary)
    jumping = padded if moved is None else gather.unfold(moved, (1, 1, 1), boundary)
    around = {corner: gather.window(jumping, corner, nodes) for corner in brick.CORNERS}
    total = torch.zeros_like(out)
    for corner, values in around.items():
        total += gather.window(padded, corner, nodes)
        for axis in range(3):
            if corner[axis]:
                below = tuple(0 if a == axis else side for a, side in enumerate(corner))
                total += jump[axis] * (values - around[below]).abs()
    solid = total > stencil.VOID[scale.dtype]
    out.copy_(torch.where(solid, 1 / (total * stencil.node_shares(out, boundary)), 0))


def coarsen(scale: Tensor, out: Tensor) -> None:
    """The mean of ``scale`` over each element of the coarser grid of ``out``."""
    for dim in (1, 2, 3):
        n, m = scale.shape[dim], out.shape[dim]
        fine, coarse = torch.arange(n, device="cpu"), torch.arange(m, device="cpu")[:, None]
        overlap = ((fine + 1) * m).minimum((coarse + 1) * n) - (fine * m).maximum(coarse * n)
        scale = stencil.along(overlap.clamp(min=0).double() / n, scale, dim)
    out.copy_(scale)


def advance(
    u: Tensor | None, r: Tensor, p: Tensor, q: Tensor, sums: Tensor,
    top: Tensor, bottom: Tensor, active: Tensor | None,
) -> None:  # fmt: skip
    """``u += alpha p``, unless it is absent, and ``r -= alpha q``; ``sums = r . r``.

    ``alpha`` is ``top / bottom`` where that is positive and finite, and else 0.
    """
    alpha = _per_system(stencil.step_lengths(top, bottom), r)
    if u is not None:
        _keep_skipped(u.addcmul(alpha, p), u, None, active)
    residual = r.addcmul(-alpha, q)
    _total(residual * residual, sums)
    _keep_skipped(residual, r, sums, active)


def redirect(p: Tensor, z: Tensor, top: Tensor, bottom: Tensor, active: Tensor | None) -> None:
    """``p = z + beta p``, where ``beta`` is formed as ``alpha`` is in :func:`advance`."""
    beta = _per_system(stencil.step_lengths(top, bottom), p)
    _keep_skipped(z.addcmul(beta, p), p, None, active)


def stiffness(
    scale: Tensor, u: Tensor, out: Tensor, boundary: Ints, cases: Ints, element: Material
) -> None:
    """``out[cell, i, j]`` is the mutual energy of two load cases, between the mirrors.

    It is 0 for load cases of opposite parity, as it is over the whole cell.
    """
    element = _element(element)
    strains = _strains(u, boundary, cases, element)
    forces = _element_forces(strains, scale * stencil.element_shares(scale, boundary), element)
    mirrors = [axis for axis in range(3) if mirror_planes(boundary[axis])]
    parities = element.law.parities(cases)[:, mirrors].tolist()
    out.zero_()
    for i, j in itertools.combinations_with_replacement(range(len(parities)), 2):
        if parities[i] == parities[j]:
            _total((strains[:, i] * forces[:, j]).sum(-1), out[:, i, j])
            out[:, j, i] = out[:, i, j]


def sensitivity(
    inverse_diagonal: Tensor, u: Tensor, weights: Tensor, out: Tensor,
    boundary: Ints, cases: Ints, element: Material,
) -> None:  # fmt: skip
    """Each element's mutual energies at unit scale, summed with ``weights[cell, i, j]``.

    It is 0 for an element with a corner in the void.
    """
    element = _element(element)
    strains = _strains(u, boundary, cases, element)
    mixed = torch.einsum("nij,nj...->ni...", weights.to(u.dtype).to(u.device), strains)
    loose = stencil.loose_elements(inverse_diagonal, boundary)
    for field, matrix in zip(_fields(out).unbind(1), element.matrices, strict=True):
        field.copy_((strains * (mixed @ u.new_tensor(matrix))).sum((1, -1)).masked_fill(loose, 0))


def correlate(field: Tensor, taps: Tensor, out: Tensor, boundary: Ints) -> None:
    """What ``conv3d`` gives on the unfolded cell with circular padding."""
    padded = gather.unfold(field, [n // 2 for n in taps.shape], boundary)
    out.zero_()
    for offset in taps.nonzero().tolist():
        out.addcmul_(gather.window(padded, offset, field.shape[1:]), taps[tuple(offset)])


def trial_volumes(
    gain: Tensor, low: Tensor, high: Tensor, multipliers: Tensor, out: Tensor
) -> None:
    """The volumes that OC would reach with several trial multipliers.

    ``out[cell, t]`` is the sum over the voxels of ``multipliers[cell, t] * gain``, clamped between
    ``low`` and ``high``. The fields are ``[cell, voxel]``.
    """
    factors = multipliers.to(gain.dtype).to(gain.device)
    for trial in range(out.shape[1]):
        _total(torch.clamp(factors[:, trial, None] * gain, low, high), out[:, trial])

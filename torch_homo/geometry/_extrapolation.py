"""The limit of a matrix that was solved on ever finer grids, and how far off that limit may be.

With the solid's share of each voxel as its scale, the error falls smoothly: as h^2 on smooth
surfaces, and as about h^1.1 at notches. Upon that lies noise from where the surface happens to meet
the grid. So both powers are fitted to many grids at once, and the misfit measures the noise.

The fit is to the logarithms of the matrices relative to the finest. Every mode then counts by its
relative error, however soft it is, and the limit is positive definite.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .._core.arrays import Array

#: A mode has no stiffness if it is below this, once the matrix is scaled to a unit diagonal.
NULL = 1e-5

#: The finest so many grids are fitted.
_GRIDS = 9
#: A grid that differs from the finest by this factor is left out, with those before it.
_ASTRAY = 1.65
#: At a right-angled notch the displacement goes as r^0.54, and the error as twice that power.
_POWERS = (1.1, 2.0)
#: The noise beside terms of size 1 on the finest grid, and the power with which it falls.
_NOISE, _NOISE_POWER = 0.1, 1.5
#: The error is the sum of these multiples of: the step from the finest grid to the limit, the
#: misfit, and the change of the limit through that grid. They were fitted to 21 shapes, and
#: ``python -m benchmarks shapes`` checks them on others.
_OF_STEP, _OF_MISFIT, _OF_CHANGE = 0.12, 4.0, 0.5


def extrapolated(voxel_sizes: Sequence[float], matrices: Sequence[Array]) -> tuple[Array, float]:
    """The limit of these matrices, coarsest first, and its relative error in the worst mode."""
    root, inverse = _factors(matrices[-1])
    relative = inverse @ np.array(matrices) @ inverse.T
    if not root.size:
        return matrices[-1], 0.0 if len(matrices) > 1 and not matrices[-2].any() else np.inf
    # A grid that has missed a member or bridged a gap says nothing about the limit.
    values = np.linalg.eigvalsh(relative)
    astray = np.flatnonzero((values[:, 0] < 1 / _ASTRAY) | (values[:, -1] > _ASTRAY))
    first = astray[-1] + 1 if len(astray) else 0
    sizes, logs = np.array(voxel_sizes[first:]), _of_eigenvalues(np.log, relative[first:])
    if len(sizes) < 5:
        return matrices[-1], np.inf
    (limit, misfit), (before, _) = _fit(sizes, logs), _fit(sizes[:-1], logs[:-1])
    step, change = (np.linalg.norm(each, 2) for each in (limit, limit - before))
    error = _OF_STEP * step + _OF_MISFIT * misfit + _OF_CHANGE * change
    matrix = root @ _of_eigenvalues(np.exp, limit) @ root.T
    return np.where(matrices[-1] == 0, 0, matrix + matrix.T) / 2, float(np.expm1(min(error, 100)))


def distance(matrix: Array, true: Array) -> float:
    """The relative error of the energy under the worst of the strains that ``true`` resists."""
    _, inverse = _factors(true)
    return float(np.abs(np.linalg.eigvalsh(inverse @ (matrix - true) @ inverse.T)).max(initial=0))


def softest_mode(matrix: Array) -> float:
    """The least eigenvalue at a unit diagonal, of the rows that are not zero."""
    return float(_modes(matrix)[0].min(initial=1))


def _modes(matrix: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors at a unit diagonal, and the scale that gives that."""
    scale = np.sqrt(matrix.diagonal().clip(0))
    rows = np.eye(len(matrix))[:, scale > 0]
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(rows.T @ (matrix / np.outer(scale, scale)) @ rows)
    return values, rows @ vectors, scale[:, None]


def _factors(matrix: Array) -> tuple[Array, Array]:
    """R with ``matrix = R R'`` and one column for each mode that has stiffness, and its inverse."""
    values, vectors, scale = _modes(matrix)
    roots, vectors = np.sqrt(values[values > NULL]), vectors[:, values > NULL]
    return vectors * scale * roots, (vectors / scale / roots).T


def _fit(sizes: Array, logs: Array) -> tuple[Array, float]:
    """The value at size 0 by generalized least squares, and the noise on the finest grid."""
    h, logs = sizes[-_GRIDS:] / sizes[-1], logs[-_GRIDS:]
    noise = _NOISE * h**_NOISE_POWER
    precision = np.linalg.inv(sum(np.outer(h**p, h**p) for p in _POWERS) + np.diag(noise**2))
    limit = np.tensordot(precision.sum(0) / precision.sum(), logs, 1)
    misfits = np.tensordot(_NOISE * noise[:, None] * precision, logs - limit, 1)
    return limit, float(np.sqrt(np.linalg.eigvalsh((misfits @ misfits).mean(0))[-1].clip(0)))


def _of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2))

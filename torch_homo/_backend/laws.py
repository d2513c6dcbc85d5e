"""The constitutive laws that the kernels have: the Python side of ``csrc/kernels/medium.h``.

A material is a row of constants, and several materials are a *table* ``[row, constant]``. A law
says what those constants mean. The solver asks the law for all that differs between elasticity and
conduction.

An elastic material's last constant is its *excess* bulk modulus: the part that makes it nearly
incompressible. It resists only an element's mean change of volume (the B-bar method). Resisting it
at every point would take away most of the element's ways to deform, which is known as locking.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._core.arrays import Array
from .._core.voigt import VOIGT_INDEX, VOIGT_NAMES, VOIGT_PAIRS
from .load_cases import APPLIED, UNIT_STRAINS, strain_parity

#: What lambda has above this multiple of mu is excess. Poisson's ratio 0.45 is just below it.
MOST_LAMBDA = 9.001
#: The stiffness of a unit bulk modulus.
DILATATION = np.pad(np.ones((3, 3)), (0, 3))


class Law:
    """Linear elasticity: the 21 entries in the upper triangle of a stiffness, and the excess.

    The other laws override what differs.
    """

    #: The law's number in the ops' arguments, and its place in :data:`LAWS`.
    code = 1
    #: How many constants a material has.
    constants = 22
    #: What messages call the material's matrix, and the names of its rows.
    quantity = "stiffness"
    components: tuple[str, ...] = VOIGT_NAMES
    #: The load cases whose solutions give the effective matrix.
    unit_cases: tuple[int, ...] = UNIT_STRAINS
    #: How many independent linear systems one nodal vector field holds.
    systems_per_case = 1
    #: The most load cases that one call of an op takes.
    most_cases = 7
    #: CG's vector updates are the ops ``advance`` and ``redirect``, with this after their names.
    update_suffix = ""
    #: Cubic symmetry makes entries with the same number equal, and those with 0 vanish.
    cubic_pattern = np.diag([-1, -1, -1, 3, 3, 3]) + np.pad(np.full((3, 3), 2), (0, 3))

    def matrices(self, table: Array) -> Array:
        """``[row, component, component]``: the matrix of each material, excess included."""
        return table[:, upper_places(6)] + table[:, -1, None, None] * DILATATION

    def split(self, table: Array) -> tuple[Array, Array]:
        """The table without its excess bulk moduli, and those."""
        return np.pad(table[:, :-1], ((0, 0), (0, 1))), table[:, -1]

    def isotropic(self, lam: float, mu: float) -> Array:
        """The constants of an isotropic solid without an excess."""
        return np.append(LAME.matrices(np.array([[lam, mu, 0]]))[0][np.triu_indices(6)], 0)

    def isotropic_means(self, table: Array) -> tuple[Law, Array]:
        """Each material's mean over all orientations, and the simplest law that describes it."""
        rest, excess = self.split(table)
        return LAME, np.column_stack([*_mean_lame(self.matrices(rest)), excess])

    def moduli(self, table: Array) -> Array:
        """``[row, c, a, d, b]``: the modulus that couples du_c/dx_a with du_d/dx_b."""
        return self.matrices(table)[:, VOIGT_INDEX[:, :, None, None], VOIGT_INDEX]

    def unit_gradient(self, load_case: int) -> Array:
        """``[c, a]``: the mean du_c/dx_a of a load case."""
        gradient = np.zeros((3, 3))
        if load_case < APPLIED:
            gradient[VOIGT_PAIRS[load_case]] = 1
        return gradient

    def components_of(self, cases: Sequence[int]) -> list[int]:
        """For each system of these load cases, the component that has a unit mean, or else -1."""
        return [case if case < APPLIED else -1 for case in cases]

    def parities(self, cases: Sequence[int]) -> Array:
        """``[system, axis]``: the sign that the mirror normal to an axis gives each mean strain."""
        return np.array([[strain_parity(case, axis) for axis in range(3)] for case in cases])

    def constant_mask(self, entries: Array) -> Array:
        """``[constant]``: which constants have a share in the entries that this mask selects."""
        return np.append(entries[np.triu_indices(6)], entries[:3, :3].any())

    def lame_lambda(self, matrices: Array) -> Array:
        """``[row]``: the mean of C12, C13 and C23, which is lambda for an isotropic solid."""
        return np.asarray(matrices[:, [0, 0, 1], [1, 2, 2]].mean(1))

    def anisotropy(self, matrices: Array) -> float:
        """The largest ratio between two moduli of one material, relative to its isotropic mean."""
        means = LAME.matrices(np.column_stack([*_mean_lame(matrices), np.zeros(len(matrices))]))
        return _eigenvalue_spread(np.asarray(np.linalg.solve(means, matrices), float))


class _Lame(Law):
    """Isotropic elasticity, whose constants are Lame's lambda and mu, and the excess."""

    code, constants = 0, 3
    _unit_matrices = np.stack([DILATATION, np.diag([2.0, 2, 2, 1, 1, 1]), DILATATION])

    def matrices(self, table: Array) -> Array:
        return np.asarray(np.tensordot(table, self._unit_matrices, 1))

    def isotropic(self, lam: float, mu: float) -> Array:
        return np.array([lam, mu, 0])

    def constant_mask(self, entries: Array) -> Array:
        return np.asarray((self._unit_matrices * entries).any((1, 2)), float)

    def anisotropy(self, matrices: Array) -> float:
        return 1.0


class _Conductor(Law):
    """Conduction, whose six constants are the upper triangle of the 3 x 3 conductivity.

    The three components of a vector field are the temperatures under the three unit gradients. They
    are three independent systems that share every pass over the voxels.
    """

    code, constants = 2, 6
    quantity = "conductivity"
    components = ("x", "y", "z")
    unit_cases = (0,)
    systems_per_case = 3
    most_cases = 1
    update_suffix = "_components"
    cubic_pattern = np.eye(3, dtype=int)

    def matrices(self, table: Array) -> Array:
        return table[:, upper_places(3)]

    def split(self, table: Array) -> tuple[Array, Array]:
        return table, np.zeros(len(table))

    def isotropic_means(self, table: Array) -> tuple[Law, Array]:
        means = self.matrices(table).trace(0, 1, 2) / 3
        return self, np.outer(means, np.eye(3)[np.triu_indices(3)])

    def constant_mask(self, entries: Array) -> Array:
        return np.asarray(entries[np.triu_indices(3)])

    def moduli(self, table: Array) -> Array:
        return np.asarray(np.einsum("cd,fab->fcadb", np.eye(3), self.matrices(table)))

    def unit_gradient(self, load_case: int) -> Array:
        return np.eye(3) * (load_case < APPLIED)

    def components_of(self, cases: Sequence[int]) -> list[int]:
        return [axis if case < APPLIED else -1 for case in cases for axis in range(3)]

    def parities(self, cases: Sequence[int]) -> Array:
        return super().parities(cases) * (1 - 2 * np.eye(3))

    def lame_lambda(self, matrices: Array) -> Array:
        return np.zeros(len(matrices))

    def anisotropy(self, matrices: Array) -> float:
        return _eigenvalue_spread(matrices)


@functools.cache
def upper_places(size: int) -> NDArray[np.int64]:
    """Where each entry of a symmetric matrix is in its upper triangle, listed row by row."""
    (i, j), places = np.triu_indices(size), np.zeros((size, size), np.int64)
    places[i, j] = places[j, i] = np.arange(len(i))
    return places


def _mean_lame(matrices: Array) -> tuple[Array, Array]:
    """Lambda and mu of the Voigt means."""
    bulk = matrices[:, :3, :3].mean((1, 2))
    shear = (matrices.diagonal(0, 1, 2) @ [1, 1, 1, 2, 2, 2] - 3 * bulk) / 10
    return bulk - 2 * shear / 3, shear


def _eigenvalue_spread(matrices: Array) -> float:
    values = np.abs(np.linalg.eigvals(matrices))
    return float((values.max(1) / values.min(1)).max())


LAWS: tuple[Law, ...] = (_Lame(), Law(), _Conductor())
LAME, ANISOTROPIC, CONDUCTOR = LAWS

"""torch_homo against muGrid, the fastest comparable solver on PyPI.

Both compute C of an easy and of a hard cell to within 1e-3, cold and on one thread.
"""

from __future__ import annotations

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

import torch_homo as th
from torch_homo._core.voigt import VOIGT_PAIRS

from .measure import in_turn, table, threads
from support import cells
from support.references import REFERENCES

#: Each solver uses the loosest of these tolerances that gives C within 1e-3 on the 64³ cell.
TOLERANCES = {
    "gyroid": (0.3, 0.2, 0.15, 0.1, 0.08, 0.06, 0.05, 0.04, 0.03, 0.02, 0.01),
    "spinodal": (0.01, 0.005, 0.002, 0.001, 0.0005, 0.0002),
}


def mugrid(solid: np.ndarray, rtol: float, dtype: type) -> np.ndarray:
    """C by muGrid's fused Q1 operator and CG with its FFT preconditioner, set-up included."""
    import muGrid
    from muGrid.Preconditioners import make_reference_stiffness_preconditioner
    from muGrid.Solvers import conjugate_gradients

    world, spacing = muGrid.Communicator(), [1 / n for n in solid.shape]
    engine = muGrid.FFTEngine(solid.shape, world, nb_ghosts_left=(1,) * 3, nb_ghosts_right=(1,) * 3)
    fields = engine.real_space_collection
    lam, mu = (engine.real_space_field(name, dtype=dtype) for name in ("lambda", "mu"))
    u, f = (engine.real_space_field(name, (3,), dtype=dtype) for name in ("u", "f"))
    lame = th.Isotropic().lame
    for field, modulus in zip((lam, mu), lame, strict=True):
        field.p[...] = modulus * solid
        engine.communicate_ghosts(field)
    operator = muGrid.IsotropicStiffnessOperator3D(spacing, muGrid.FEMElement.q1)
    green = make_reference_stiffness_preconditioner(
        engine, element=muGrid.FEMElement.q1, grid_spacing=spacing,
        lambda_ref=lame[0], mu_ref=lame[1], dtype=dtype,
    )  # fmt: skip

    def product(x: muGrid.Field, out: muGrid.Field) -> None:
        engine.communicate_ghosts(x)
        operator.apply(x, lam, mu, out)

    columns = []
    for i, j in VOIGT_PAIRS:
        strain = np.zeros((3, 3))
        strain[i, j] = strain[j, i] = 1 if i == j else 0.5
        operator.apply_macro_rhs(lam._cpp, mu._cpp, (-strain).ravel(), f._cpp)
        u.p[...] = 0
        conjugate_gradients(world, fields, f, u, product, green, rtol=rtol)
        engine.communicate_ghosts(u)
        stress = np.reshape(
            operator.average_stress(u._cpp, lam._cpp, mu._cpp, strain.ravel()), (3, 3)
        )
        columns.append([stress[pair] for pair in VOIGT_PAIRS])
    return np.array(columns).T


@functools.cache
def _cell(kind: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """A cell and its C: from other solvers for the gyroid, and else from a tight solve of ours."""
    if kind == "gyroid":
        return cells.gyroid(n).numpy(), REFERENCES[f"gyroid{n}"][1]
    solid = cells.spinodal(n)
    return solid.numpy(), th.homogenize(solid.double()).numpy()


def _error(solve: Callable[[np.ndarray, float], object], kind: str, n: int, tol: float) -> float:
    solid, expected = _cell(kind, n)
    return float(
        np.linalg.norm(np.asarray(solve(solid, tol)) - expected) / np.linalg.norm(expected)
    )


def _rows(kind: str, sizes: tuple[int, ...]) -> Iterator[list[object]]:
    def ours(solid: np.ndarray, tol: float | None) -> object:
        return th.homogenize(solid, tol=tol)

    def loosest(solve: Callable) -> float:
        return next(tol for tol in TOLERANCES[kind] if _error(solve, kind, 64, tol) <= 1e-3)

    theirs = functools.partial(mugrid, dtype=np.float32)
    their_tol, our_tol = loosest(theirs), loosest(ours)
    entries = [
        (f"muGrid, `rtol={their_tol}`", theirs, their_tol),
        (f"torch_homo, `tol={our_tol}`", ours, our_tol),
        ("torch_homo, default (C to 1e-4)", ours, None),
    ]
    for n in sizes:
        errors, _ = {}, _cell(kind, n)

        def run(label: str, solve: Callable, tol: float, n: int = n, errors: dict = errors) -> None:
            errors[label] = _error(solve, kind, n, tol)

        runs = [functools.partial(run, *entry) for entry in entries]
        times = in_turn(runs, 3 if (kind, n) == ("gyroid", 64) else 1, warm_up=False)
        for (label, _, _), time in zip(entries, times, strict=True):
            yield [f"{kind}, {n}³", label, f"{errors[label]:.1e}", time, f"{times[0] / time:.1f}x"]


def run(options: argparse.Namespace) -> None:
    with threads(1):
        rows = itertools.chain(
            _rows("gyroid", (64,) if options.quick else (64, 128)), _rows("spinodal", (64,))
        )
        table("Against muGrid", ["cell", "solver", "error of C", "seconds", "speed"], rows)

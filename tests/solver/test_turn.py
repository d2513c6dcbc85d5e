"""The CPU solves a flat or short cell with its axes relabelled, and nobody can tell."""

import itertools
from unittest import mock

import pytest
import torch

import torch_homo as th
from torch_homo._solver.turn import UNTURNED, Turn
from torch_homo.physics.conduction import Conduction
from torch_homo.physics.elasticity import Elasticity

from support import assembled
from support.phase_cases import SOLIDS, assert_same, leaf, random_definite, results, weights_for
from support.reduced import reduced_cell

ORDERS = list(itertools.permutations(range(3)))


def turned(axes):
    return mock.patch.object(Turn, "best_for", return_value=Turn(axes))


def test_only_short_rows_are_turned():
    for shape in ((512, 512, 1), (512, 1, 512), (48, 48, 1), (200, 8, 4)):
        assert Turn.best_for(shape).triple(shape) == tuple(sorted(shape))
    for shape in ((1, 512, 512), (64, 64, 64), (130, 128, 126)):
        assert Turn.best_for(shape) == UNTURNED


@pytest.mark.parametrize("axes", ORDERS[1:])
def test_values_and_gradients_match_the_assembled_matrix(axes):
    weights, size = weights_for(2, (4, 3, 5)), (3.0, 4.0, 4.5)
    materials, leaves, matrices = SOLIDS["anisotropic"]()
    tensors = leaf(torch.stack([random_definite(3), random_definite(3)]))
    symmetric = (tensors + tensors.mT) / 2
    C, *_, alpha = assembled.phases(weights, matrices, symmetric, size)
    k = assembled.phases(weights, symmetric, cell_size=size)[0]
    with turned(axes):
        found = (
            th.homogenize(weights, materials, cell_size=size),
            th.thermal_expansion(weights, materials, list(tensors), cell_size=size),
            th.conductivity(weights, list(tensors), cell_size=size),
        )
    inputs = leaves, [*leaves, tensors], [tensors]
    for value, exact, constants in zip(found, (C, alpha, k), inputs, strict=True):
        assert_same(results(value, weights, *constants), results(exact, weights, *constants))


@pytest.mark.parametrize("axes", [(2, 0, 1), (1, 0, 2)])
def test_local_fields_and_the_report_keep_the_axes(axes):
    scale = th.symmetrize(torch.rand(6, 3, 9, dtype=torch.float64) + 0.1, "reflect3")
    scale[:, 1] = 0
    options, seen = {"symmetry": "reflect3", "cell_size": (1, 0.6, 2)}, []
    for order in (ORDERS[0], axes):
        cell, tight = th.Homogenizer(tol=1e-3, **options), th.Homogenizer(**options)
        with turned(order):
            cell(scale + 0.1)
            tight(scale)
            fields = th.local_fields(scale + 0.1, [1, 0, 2, 0, 0, 3], **options)
        assert "yy, yz, xy" in tight.report.notes[0]
        seen.append((cell.report, fields))
    (plain, expected), (report, fields) = seen
    assert (report.cases, report.levels) == (plain.cases, plain.levels)
    assert report.residuals == pytest.approx(plain.residuals, rel=1e-3, abs=1e-9)
    for name in ("displacement", "stress"):
        torch.testing.assert_close(getattr(fields, name), getattr(expected, name))


@pytest.mark.parametrize(("physics", "material"), [(Elasticity, None), (Conduction, 1.0)])
def test_a_stored_warm_start_is_in_the_users_axes(physics, material):
    scale = torch.rand(5, 4, 3, dtype=torch.float64) + 0.1
    material = material or th.Isotropic()
    first, second = (reduced_cell(physics, scale.shape, material, tol=t) for t in (1e-9, 1e-6))
    with turned((1, 2, 0)):
        first(scale)
    with turned((0, 2, 1)):
        second.reserve(scale.dtype, scale.device, 0)
        second.solver.warm_start = first.solver.warm_start
        second(scale)
    assert second.solver.warm_start.shape[2:] == (5, 4, 3, 3)
    assert second.solver.report.iterations == 0
    assert second.node_planes == range(5)


def test_an_error_names_the_users_voxel():
    scale = torch.ones(40, 30, 1)
    scale[7, 9, 0] = -1
    with pytest.raises(ValueError, match=r"7, 9, 0"):
        th.homogenize(scale)

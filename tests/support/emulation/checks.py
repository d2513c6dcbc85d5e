"""Runs in a process of its own, where the emulated CUDA kernels are the only ones for CPU tensors.

Usage: checks.py LIBRARY ORDER:CHECK...
"""

import ctypes
import itertools
import math
import os
import sys
from unittest import mock

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_homo as th
from torch_homo import _backend
from torch_homo._solver.grid import Grid
from torch_homo._solver.stopping import Monitor
from torch_homo._solver.symmetry.reduction import Reduction
from torch_homo.physics.conduction import conductivity
from torch_homo.physics.expansion import thermal_expansion

from support import assembled, cells
from support.op_calls import (
    GRIDS,
    LAWS,
    SMALL_GRIDS,
    assert_equals_twin,
    calls,
    calls_on_a_box,
    grid_id,
)
from support.packed_calls import packed_calls
from support.phase_cases import SOLIDS, assert_same, results, weights_for
from support.references import REFERENCES, error


def each_op(grids, dtypes, **options):
    ops = _backend.ops_for(torch.device("cpu"))
    for grid, dtype in zip(grids, dtypes, strict=False):
        print(grid_id(grid), dtype, options, flush=True)
        for call in calls(grid, dtype, **options):
            assert_equals_twin(ops, *call)


def one_grid():
    each_op([Grid((5, 3, 17))], [torch.float32], cells=1)


def ops(dtypes=(torch.float32, torch.float64)):
    each_op(GRIDS, dtypes * len(GRIDS), cases=(5, 0))
    each_op([Grid((2, 37, 35))], dtypes, cells=1, cases=range(7))  # several blocks a plane
    for boundary in (1, 2):  # several tiles along each axis, between mirrors
        each_op([Grid((2, 21, 35), (boundary,) * 3)], dtypes, cells=1, cases=[4])
    each_op([Grid((33, 2, 2)), Grid((1, 1, 516))], dtypes, cells=1, cases=[5])
    for law in LAWS:
        each_op(SMALL_GRIDS, dtypes * 2, cases=(6, 4), law=law)
        each_op([Grid((1, 13, 33))], dtypes, cells=1, cases=[3], law=law)  # several tiles
        each_op([Grid((4, 3, 5), (1, 2, 1))], dtypes, cases=(13, 8), law=law)  # odd forces
    for law, shape in zip(
        (None, *LAWS), [(2, 21, 35), (3, 4, 5), (1, 13, 33), (1, 1, 1)], strict=True
    ):
        for call in calls_on_a_box(shape, dtypes[0], law=law):
            assert_equals_twin(_backend.ops_for(torch.device("cpu")), *call)


def other_ops():
    ops((torch.float64, torch.float32))


def references():
    make, expected = REFERENCES["random12"]
    assert error(th.homogenize(make()), expected) < 2e-4
    make, expected = REFERENCES["grid40"]
    assert error(th.homogenize(make(), symmetry="reflect6"), expected) < 2e-4


def gradients():
    for shape, symmetry, solver in (
        ((3, 4, 5), None, th.Solver(offload="directions")),
        ((7, 7, 7), "reflect6", th.Solver()),
        ((5, 6, 3), "reflect3", th.Solver.paper(plain_cycles=0, coarsest="smooth")),
    ):
        scale = th.symmetrize(0.3 + torch.rand(shape, dtype=torch.float64), symmetry)
        weights = torch.randn(6, 6, dtype=torch.float64)
        expected, sensitivities = assembled.solve(scale)
        C = th.homogenize(scale.requires_grad_(), symmetry=symmetry, solver=solver)
        (gradient,) = torch.autograd.grad(C, scale, weights)
        expected_gradient = (sensitivities * weights.numpy()).sum((-2, -1))
        assert error(C, expected) < 1e-10
        assert (
            np.abs(gradient.numpy() - expected_gradient).max()
            < 1e-6 * np.abs(expected_gradient).max()
        )


def phases():
    weights = weights_for(2, (3, 4, 3), "reflect3")
    for kind in ("two", "orthotropic"):
        materials, leaves, matrices = SOLIDS[kind]()
        alpha = thermal_expansion(weights, materials, [1, 3], symmetry="reflect3")
        tensors = torch.stack([torch.eye(3), 3 * torch.eye(3)]).double()
        exact = assembled.phases(weights, matrices, tensors)[-1]
        assert_same(results(alpha, weights, *leaves), results(exact, weights, *leaves))
    k = conductivity(weights, [1, 3], symmetry="reflect3")
    assert_same(results(k, weights), results(assembled.phases(weights, tensors)[0], weights))
    stress = th.local_fields(weights, [1, 0, 0, 0, 0, 2], materials, symmetry="reflect3").stress
    strain = assembled.phases(weights, matrices)[1] @ torch.tensor([1, 0, 0, 0, 0, 2]).double()
    exact = torch.einsum("p...,pij,...j->i...", weights, matrices, strain)
    assert_same(results(stress, weights, *leaves), results(exact, weights, *leaves))


def packed():
    ops, dtypes = _backend.ops_for(torch.device("cpu")), (torch.float32, torch.float64)
    grids = [
        Grid((6, 5, 7)),
        Grid((1, 6, 5), (0, 1, 2)),
        Grid((4, 5, 3), (2, 2, 1)),
        Grid((5, 1, 6)),
    ]
    choices = zip(grids, (None, *LAWS), (range(6), range(6, 14), [4], [0]), dtypes * 2, strict=True)
    for grid, law, cases, dtype in choices:
        for call in packed_calls(grid, dtype, cases=cases, law=law):
            assert_equals_twin(ops, *call)
    scale, cell = th.simp(cells.random_voxels(10, 0.12).float()), th.Homogenizer()
    assert error(cell(scale), assembled.solve(scale.double())[0]) < 1e-4
    assert cell.report.iterations <= 20


def counted(name):
    return ctypes.c_int64.in_dll(ctypes.CDLL(sys.argv[1]), f"emulated_{name}").value


def launches():
    """A CG step at 64^3 with reflect6 has at most 20 launches, native and of ATen together."""
    others, marks, step = [], [], Monitor.step

    class Listing(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            copies = function is torch.ops.aten.copy_.default  # between host and device
            if function.namespace == "aten" and not (function.is_view or copies):
                others.append(function)
            return function(*args, **(kwargs or {}))

    def marking(*arguments):
        marks.append(counted("launches") + len(others))
        step(*arguments)

    with mock.patch.object(Monitor, "step", marking), Listing():
        th.homogenize(0.1 + cells.strut_grid(64, 0.3).float(), symmetry="reflect6")
    print("launches", np.diff(marks), flush=True)
    assert 10 < np.diff(marks).max() <= 20


def useful_threads():
    """Of the elements that the threads of a pass compute, at least 75% give a node its result."""
    ops = _backend.ops_for(torch.device("cpu"))
    for n, symmetry in itertools.product((32, 64, 128), (None, "reflect6")):
        reduction = Reduction(symmetry, (n, n, n))
        grid = reduction.grid
        scale, b = torch.ones(1, *grid.shape), torch.ones(1, 1, *grid.nodes[:2], 3, grid.nodes[2])
        fields = scale, torch.ones(1, *grid.nodes), b, b.clone(), b.clone()
        before = counted("arrivals")
        ops.smooth(*fields, None, None, [1.0] * 3, False, [], grid.boundary, [0], [1.0] * 6)
        steps = (counted("arrivals") - before) / 2  # a step of the march has two barriers
        print("useful threads", n, symmetry, f"{math.prod(grid.nodes) / steps:.3f}", flush=True)
        assert 0.75 <= math.prod(grid.nodes) / steps <= 1


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    # Fresh tensors start as NaN, so that the scratch and the workspace do too.
    torch._C._set_deterministic_algorithms(True)
    torch.ops.load_library(sys.argv[1])
    _backend.build.build_cpu = lambda part: None
    for argument in sys.argv[2:]:
        os.environ["EMULATION_ORDER"], check = argument.split(":")
        globals()[check]()
        print(f"passed {argument}", flush=True)

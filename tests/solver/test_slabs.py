"""A cell that is cut across ranks gives what one process gives."""

import functools
from dataclasses import dataclass, field, replace
from unittest import mock

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._distributed import dtensor
from torch_homo._distributed.ranks import ALONE
from torch_homo._solver.packed import costs
from torch_homo._solver.slabs import scheme
from torch_homo._solver.symmetry import orbits
from torch_homo.physics.conduction import Conduction, ConductivityHomogenizer
from torch_homo.physics.elasticity import Elasticity
from torch_homo.physics.expansion import ThermoelasticHomogenizer

from support import cells
from support.emulation import pretend_ranks
from support.phase_cases import SOLIDS, results
from support.ranks import run, shard
from support.reduced import reduced_cell


@dataclass
class Case:
    shape: tuple
    symmetry: str | None = None
    solids: str = "one"
    physics: str = "stiffness"
    dtype: torch.dtype = torch.float64
    void: bool = False
    options: dict = field(default_factory=dict)


CASES = {
    "even": Case((16, 6, 8)),
    "odd, a batch": Case((2, 13, 5, 7)),
    "void in float32": Case((18, 16, 17), dtype=torch.float32, void=True),
    "mirrors": Case((18, 7, 6), "reflect3"),
    "odd mirrors": Case((21, 6, 5), "reflect3", void=True),
    "paired odd mirrors": Case((31, 4, 5), "reflect3"),
    "paired mirrors": Case((24, 4, 3), "reflect3"),
    "reflect6": Case((9, 9, 9), "reflect6"),
    "rotate3": Case((6, 6, 6), "rotate3"),
    "a plane a rank": Case((4, 1, 3)),
    "long voxels": Case((9, 8, 8), options={"cell_size": (5, 1, 1)}),
    "flat voxels": Case((19, 4, 3), "reflect3", options={"cell_size": 1.0, "tol": 1e-8}),
    "phases": Case((11, 4, 5), "reflect3", "orthotropic"),
    "conduction": Case((11, 6, 5), physics="conduction"),
    "cubic conduction": Case((10, 10, 10), "reflect6", physics="conduction"),
    "expansion": Case((7, 4, 5), None, "two", "expansion"),
    "cubic expansion": Case((8, 8, 8), "reflect6", "two", "expansion"),
    "odd expansion": Case((9, 3, 4), "reflect3", "two", "expansion"),
    "offloaded": Case(
        (10, 10, 10), "reflect6", options={"solver": th.Solver(offload="directions")}
    ),
    "direct": Case((12, 6, 6), options={"solver": th.Solver(coarsest="direct", degree=3)}),
}
FEW = ("void in float32", "paired odd mirrors", "reflect6")
MOST = (*FEW, "odd, a batch", "odd mirrors", "rotate3", "a plane a rank", "long voxels", "phases")
MOST += ("conduction", "odd expansion", "offloaded")


def _problem(case, rough):
    """The module, its field and the constants that get gradients; the same on every rank."""
    torch.manual_seed(0)
    materials, leaves, _ = SOLIDS[case.solids]()
    shape = (len(materials),) * (len(materials) > 1) + case.shape
    noise = th.symmetrize(torch.randn(shape, dtype=torch.float64), case.symmetry)
    scale = ((4 * noise).sigmoid() + 0.01).to(case.dtype)
    if case.void:
        scale *= orbits.unfold(orbits.reduce(cells.gyroid(case.shape), case.symmetry), case.shape)
        scale += 0.5 * (torch.arange(shape[-1]) % (shape[-1] - 1) == 0)
    options = {"symmetry": case.symmetry, **case.options}
    if rough:  # an unfinished solve agrees only if every step does, and sends far fewer messages
        solver = replace(options.get("solver", th.Solver()), coarse_degree=2)
        options |= {"tol": 0.2, "solver": solver}
    if case.physics == "conduction":
        leaves = [torch.tensor(2.0, dtype=torch.float64, requires_grad=True)]
        return ConductivityHomogenizer(leaves[0], **options), scale, leaves
    if case.physics == "expansion":
        alpha = torch.tensor([1.0, 3.0], dtype=torch.float64, requires_grad=True)
        return ThermoelasticHomogenizer(materials, list(alpha), **options), scale, [*leaves, alpha]
    return (
        th.Homogenizer(materials if len(materials) > 1 else materials[0], **options),
        scale,
        leaves,
    )


def _whole(value):
    return value.full_tensor() if dtensor.is_sharded(value) else value


def _solve(ranks, case, rough):
    """The value and its gradients, then a warm solve of a changed cell; and the steps of each."""
    module, scale, leaves = _problem(case, rough)
    found, steps, grid_step = [], [], costs.grid_step

    def unshared(voxels, *rest):
        """Ranks share the grid's work, so they would hand a cell over later than one process."""
        return grid_step(voxels * ranks.size, *rest)

    for power in (1, 2):
        cell = shard(scale**power, ranks).requires_grad_()
        with mock.patch.object(costs, "grid_step", unshared):
            value = module(cell)
        value = value[1] if case.physics == "expansion" else value
        if power == 1:
            found += results(value, cell, *leaves)
            assert dtensor.is_sharded(found[1]) == (ranks.size > 1)
        else:  # this objective has cubic symmetry, which takes another path
            found += results(value, cell, factors=torch.eye(value.shape[-1]))
        steps.append(module.report.steps)
    assert module.report.warm
    assert module.report.ranks == ranks.size
    return [_whole(each) for each in found], steps


def _promoted(ranks):
    cell = th.Homogenizer(symmetry="reflect6", tol=1e-7)
    C = cell(shard(cells.strut_grid(12, 0.15).float(), ranks))
    assert cell.report.promoted
    return C


def _hard(ranks, symmetry):
    """A cell that every rank gathers and solves packed; its gradient; a warm solve; the steps."""
    torch.manual_seed(0)
    noise = th.symmetrize(torch.randn(15, 12, 13).double(), symmetry)
    stiff = (noise > noise.quantile(0.75)).double()
    weights, found = torch.stack([stiff, 1 - stiff]), []
    materials = [th.Isotropic(), th.Isotropic(1e-6, 0.1)]
    module = ThermoelasticHomogenizer(materials, [1, 2], symmetry=symmetry)
    for factor in (1, 1.2):
        cell = shard(weights * factor, ranks).requires_grad_()
        found += results(module(cell)[1], cell)
        assert module._cell_solver._workspace.hard
        assert module.report.iterations < 60
    return [_whole(each) for each in found]


def _failures(ranks):
    """A NaN on the last rank alone, a cell that needs more steps, and a good one."""
    torch.manual_seed(0)
    batch = 1 + 0.2 * torch.rand(3, 12, 12, 12)
    batch[0, -1, 0, 0], batch[1] = torch.nan, th.simp(cells.random_voxels(12, 0.12).float())
    module = th.Homogenizer(solver=th.Solver(max_iterations=5), on_failure="nan")
    C = module(cell := shard(batch, ranks).requires_grad_())
    assert module.report.failed.tolist() == C[:, 0, 0].isnan().tolist() == [True, True, False]
    return [C[2].detach(), _whole(torch.autograd.grad(C.square().sum(), cell)[0])]


def _reduced(ranks, physics, material):
    """A solve, and one by another module that was handed its warm start."""
    shape = (14, 14, 14)
    torch.manual_seed(0)
    octant = orbits.reduce(th.symmetrize(torch.rand(shape).double(), "reflect6"), "reflect6")
    first, second = (
        reduced_cell(physics, shape, material, symmetry="reflect6", tol=1e-3, ranks=ranks)
        for _ in range(2)
    )
    own = octant[first.slabs.own].clone().requires_grad_()
    C, gradient = results(first(own), own)
    second.reserve(own.dtype, own.device, 0)
    second.solver.warm_start = warm_start = first.solver.warm_start
    second(own)
    assert second.solver.report.iterations == 0
    assert warm_start.shape[2] == len(first.node_planes)
    return [C, first.slabs.gather(gradient), ranks.gather(warm_start, 2)]


def _everything(ranks, names, gathered, rough):
    found = {}
    if names == MOST:
        found["promoted"] = _promoted(ranks)
        found["hard"] = {symmetry: _hard(ranks, symmetry) for symmetry in (None, "reflect3")}
        found["failures"] = _failures(ranks)
        found["reduced"] = _reduced(ranks, Elasticity, th.Isotropic())
        found["reduced conduction"] = _reduced(ranks, Conduction, 1.0)
    scheme.GATHERED_NODES = gathered
    return found | {name: _solve(ranks, CASES[name], rough) for name in names}


@functools.cache
def _on(size, names=MOST, gathered=0, rough=True):
    """With ``gathered`` at 0, every level that has a plane for each rank is cut."""
    return run(size, _everything, names, gathered, rough, timeout=60)


@functools.cache
def _alone(name, rough):
    return _solve(ALONE, CASES[name], rough)


def _assert_close(actual, expected, tolerance):
    for index, (a, b) in enumerate(zip(actual, expected, strict=True)):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        assert (a - b).abs().max() <= tolerance * b.abs().max(), index


def _assert_agree(every, name, rough=True):
    expected, expected_steps = _alone(name, rough)
    found, steps = every[0][name]
    _assert_close(found, expected, 1e-4 if CASES[name].dtype == torch.float32 else 1e-7)
    for own, single in zip(steps, expected_steps, strict=True):
        assert (own <= single + 1).all()
    for other in every[1:]:
        assert all(map(torch.equal, other[name][0], found))


@pytest.mark.parametrize("name", MOST)
def test_three_ranks_agree_with_one_process(name):
    _assert_agree(_on(3), name)


@pytest.mark.parametrize("name", FEW)
@pytest.mark.parametrize(("size", "gathered"), [(2, 0), (4, scheme.GATHERED_NODES)])
def test_two_and_four_ranks_agree_with_one_process(size, gathered, name):
    _assert_agree(_on(size, FEW, gathered), name)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(("size", "gathered"), [(2, 0), (3, 0), (4, 10**6)])
def test_every_case_at_the_default_accuracy(size, gathered, name):
    _assert_agree(_on(size, tuple(CASES), gathered, rough=False), name, rough=False)


def _random_cases(size):
    random = np.random.default_rng(size)
    for _ in range(30):
        symmetry = random.choice([None, "reflect3", "reflect6", "rotate3"], p=[0.4, 0.4, 0.1, 0.1])
        x = int(random.integers(size * (1 + orbits.has_mirrors(symmetry)), 40))
        if orbits.is_cubic(symmetry):
            yield Case((min(x, 14),) * 3, symmetry)
        else:
            shape = (x, *random.integers(1, 7, 2).tolist())
            edges = tuple(shape * random.choice([1.0, 1.0, 3.0], 3))
            yield Case(shape, symmetry, options={"cell_size": edges})


def _solve_random(ranks):
    scheme.GATHERED_NODES = 0
    return [_solve(ranks, case, rough=True)[0] for case in _random_cases(ranks.size)]


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 5])
def test_random_shapes(size):
    for found, case in zip(run(size, _solve_random)[0], _random_cases(size), strict=True):
        _assert_close(found, _solve(ALONE, case, rough=True)[0], 1e-7)


@pytest.mark.slow
def test_slabs_mix_no_devices_and_need_the_planned_memory():
    for found, expected, peaks in run(2, pretend_ranks.measure):
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5)
        for estimate, peak in peaks:
            assert 0.9 * estimate < peak <= estimate


@pytest.mark.parametrize("symmetry", [None, "reflect3"])
def test_a_hard_cell_is_gathered_and_solved_packed(symmetry):
    for rank in _on(3):
        _assert_close(rank["hard"][symmetry], _hard(ALONE, symmetry), 1e-5)


def test_all_ranks_give_up_the_same_cells():
    for rank in _on(3):
        _assert_close(rank["failures"], _failures(ALONE), 1e-4)


def test_a_stalled_solve_is_finished_in_float64():
    _assert_close([_on(3)[0]["promoted"]], [_promoted(ALONE)], 1e-6)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("reduced", (Elasticity, th.Isotropic())), ("reduced conduction", (Conduction, 1.0))],
)
def test_a_reduced_cell_comes_in_slabs_with_its_warm_start(name, kind):
    _assert_close(_on(3)[0][name], _reduced(ALONE, *kind), 1e-7)

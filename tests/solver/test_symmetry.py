"""A symmetry changes the cost, never the value or the gradient."""

import itertools

import pytest
import torch

import torch_homo as th
from torch_homo._solver.symmetry import orbits
from torch_homo.geometry._orbits import Orbits
from torch_homo.physics.elasticity import Elasticity

from support import cells
from support.reduced import reduced_cell
from support.references import REFERENCES, error

SYMMETRIES = ["reflect3", "reflect6", "rotate3"]
CASES = [(s, (n,) * 3) for s in SYMMETRIES for n in (1, 2, 3, 8, 9)] + [
    ("reflect3", shape) for shape in [(6, 9, 4), (7, 2, 35), (1, 12, 5), (20, 20, 2)]
]


def group(field, symmetry):
    """Every image of a field under a symmetry, listed the slow way."""
    orders = [(0, 1, 2)] if symmetry == "reflect3" else itertools.permutations(range(3))
    for order, flips in itertools.product(orders, itertools.product((0, 1), repeat=3)):
        swaps = sum(a > b for a, b in itertools.combinations(order, 2))
        if symmetry != "rotate3" or (swaps + sum(flips)) % 2 == 0:
            yield field.permute(order).flip([dim for dim in range(3) if flips[dim]])


def symmetric_field(shape, symmetry, device):
    return (
        (th.symmetrize(torch.randn(shape, dtype=torch.float64), symmetry) * 8).sigmoid().to(device)
    )


def value_and_gradient(function, field, weights):
    x = field.clone().requires_grad_()
    C = function(x)
    return C.detach(), torch.autograd.grad(C, x, weights.to(C).expand_as(C))[0]


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        assert (a - b).abs().max() <= 1e-6 * b.abs().max()


@pytest.mark.parametrize(("symmetry", "shape"), CASES)
def test_symmetrize_is_the_mean_over_the_group(symmetry, shape, dtype, device):
    field = torch.rand(shape, dtype=dtype, device=device)
    result = th.symmetrize(field, symmetry)
    torch.testing.assert_close(result, torch.stack(list(group(field, symmetry))).mean(0))
    assert all(torch.equal(image, result) for image in group(result, symmetry))
    assert torch.equal(th.symmetrize(result, symmetry), result)


@pytest.mark.parametrize(("symmetry", "shape"), CASES)
def test_value_and_full_gradient_equal_the_unreduced_ones(symmetry, shape, device):
    field = symmetric_field(shape, symmetry, device)
    vanishing = torch.zeros(6, 6)
    vanishing[0, 3] = vanishing[5, 4] = 1
    bulk = torch.block_diag(torch.ones(3, 3), torch.zeros(3, 3))
    for weights in (torch.randn(6, 6), bulk, torch.eye(6), bulk + vanishing):
        reduced = value_and_gradient(lambda x: th.homogenize(x, symmetry=symmetry), field, weights)
        assert_same(reduced, value_and_gradient(th.homogenize, field, weights))


@pytest.mark.parametrize("symmetry", SYMMETRIES)
@pytest.mark.parametrize("cell_size", [None, (1, 2, 1.5)])
def test_batches_void_and_stretched_voxels(symmetry, cell_size, device):
    field = symmetric_field((2, 10, 10, 10), symmetry, device) * ~cells.ball(10, 0.4).to(device)
    weights = torch.randn(2, 6, 6)
    reduced = value_and_gradient(
        th.Homogenizer(symmetry=symmetry, cell_size=cell_size), field, weights
    )
    assert_same(reduced, value_and_gradient(th.Homogenizer(cell_size=cell_size), field, weights))


@pytest.mark.parametrize(
    ("symmetry", "cases", "grid"), [("reflect3", 6, 20), ("reflect6", 2, 20), ("rotate3", 2, 40)]
)
def test_less_is_solved(symmetry, cases, grid, device):
    make, expected = REFERENCES["grid40"]
    cell = th.Homogenizer(symmetry=symmetry)
    assert error(cell(make().to(device)), expected) < 2e-4
    assert (len(cell.report.cases), cell.report.levels[0]) == (cases, (grid,) * 3)


@pytest.mark.parametrize(("symmetry", "shape"), [*CASES, (None, (4, 5, 6))])
def test_the_reduced_cell_gives_the_mean_gradient_of_each_orbit(symmetry, shape, device):
    field, weights = symmetric_field(shape, symmetry, device), torch.randn(6, 6)
    C, gradient = value_and_gradient(th.homogenize, field, weights)
    cell = reduced_cell(Elasticity, shape, th.Isotropic(), symmetry=symmetry)
    reduced = value_and_gradient(cell, orbits.reduce(field, symmetry), weights)
    assert_same(reduced, (C, orbits.reduce(th.symmetrize(gradient, symmetry), symmetry)))


@pytest.mark.parametrize(("symmetry", "shape"), CASES)
def test_orbits_list_each_independent_voxel_once(symmetry, shape, device):
    field = th.symmetrize(torch.rand(shape, dtype=torch.float64, device=device), symmetry)
    cell = Orbits(shape, symmetry, field.device)
    values = cell.pick(orbits.reduce(field, symmetry))
    distinct, counts = field.unique(return_counts=True)
    assert torch.equal(values.sort().values, distinct)
    assert torch.equal(cell.sizes[values.argsort()].long(), counts)
    assert torch.equal(cell.whole(values), field)


@pytest.mark.parametrize("symmetry", SYMMETRIES)
@pytest.mark.parametrize("n", [4, 5])
def test_one_wrong_voxel_anywhere_breaks_the_promise(symmetry, n):
    field = th.symmetrize(torch.rand(n, n, n), symmetry)
    for index in itertools.product(range(n), repeat=3):
        broken = field.clone()
        broken[index] += 0.01
        if not torch.equal(th.symmetrize(broken, symmetry), broken):
            with pytest.raises(ValueError, match=f"promised symmetry '{symmetry}'.*symmetrize"):
                th.homogenize(broken, symmetry=symmetry)


def test_a_lesser_symmetry_does_not_pass_for_a_greater_one():
    noise = torch.rand(8, 8, 8)
    for has, promised in [
        ("reflect3", "reflect6"),
        ("reflect3", "rotate3"),
        ("rotate3", "reflect3"),
    ]:
        with pytest.raises(ValueError, match="promised symmetry"):
            th.homogenize(th.symmetrize(noise, has), symmetry=promised)


def test_rounding_does_not_break_the_promise():
    rho = th.density_filter(th.initial_density(16, symmetry="reflect6"), radius=3)
    cell = th.Homogenizer(symmetry="reflect6")
    assert error(cell(rho), th.homogenize(rho)) < 2e-4
    assert cell.report.levels[0] == (8, 8, 8)


def test_an_asymmetry_hidden_in_a_soft_phase_is_not_lost():
    layers = torch.tensor([1, 1e-7, 1, 1, 1, 1, 1e-9, 1]).expand(4, 4, 8)
    assert error(th.homogenize(layers, symmetry="reflect3"), th.homogenize(layers)) < 2e-4

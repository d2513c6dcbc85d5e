"""Gradients of the local fields, and second derivatives, against a dense solve in torch."""

import pytest
import torch
from torch import func
from torch.autograd import functional, gradcheck, gradgradcheck

import torch_homo as th

from support import assembled, cells
from support.phase_cases import COPPER, SOLIDS, SYMMETRIC, assert_same, leaf, results, weights_for

STRAIN = [0.3, -0.2, 0.5, 0.4, -0.1, 0.7]
PULL = [1, 0, 0, 0, 0, 0]
CASES = [(None, (3, 4, 2), "anisotropic"), (None, (2, 3, 3), "one"), *SYMMETRIC[:3]]
CASES += [("rotate3", (4, 4, 4), "two"), ("reflect3", (40, 1, 2), "orthotropic")]  # that is turned


def hessian_products(value, *leaves):
    first = torch.autograd.grad(value.sin().sum(), leaves, create_graph=True)
    flat = torch.cat([each.flatten().cpu() for each in first])
    return results(flat, *leaves)


@pytest.mark.parametrize(("symmetry", "shape", "kind"), CASES)
def test_the_gradient_of_any_loss_on_the_fields(symmetry, shape, kind, device):
    materials, constants, matrices = SOLIDS[kind]()
    weights, mean = weights_for(len(materials), shape, symmetry), leaf(STRAIN)
    size = None if symmetry in ("reflect6", "rotate3") else [2 * shape[0], shape[1], 3 * shape[2]]
    fields = th.local_fields(weights.to(device), mean, materials, symmetry=symmetry, cell_size=size)
    strain = (assembled.phases(weights, matrices, cell_size=size)[1] @ mean).movedim(-1, 0)
    stress = torch.einsum("p...,pij,j...->i...", weights, matrices, strain)
    mises = (1.5 * stress[:3].var(0, correction=0) * 3 + 3 * stress[3:].square().sum(0)).sqrt()
    found, exact = (
        results(torch.cat([a, b, c[None]]), weights, mean, *constants)
        for a, b, c in ((fields.strain, fields.stress, fields.von_mises), (strain, stress, mises))
    )
    assert_same(found, exact)


@pytest.mark.parametrize(("symmetry", "shape", "kind"), CASES)
def test_second_derivatives_of_c(symmetry, shape, kind, device):
    materials, constants, matrices = SOLIDS[kind]()
    weights = weights_for(len(materials), shape, symmetry)
    C = th.homogenize(weights.to(device), materials, symmetry=symmetry)
    exact = assembled.phases(weights, matrices)[0]
    assert_same(*(hessian_products(each, weights, *constants) for each in (C, exact)))


@pytest.mark.parametrize(("symmetry", "shape"), [(None, (3, 4, 2)), ("reflect3", (40, 2, 3))])
def test_second_derivatives_of_a_conductivity(symmetry, shape, device):
    weights, k = weights_for(2, shape, symmetry), leaf([[1, 2, 3], [4, 0.5, 1]])
    found = th.conductivity(weights.to(device), list(k.diag_embed()), symmetry=symmetry)
    exact = assembled.phases(weights, k.diag_embed())[0]
    assert_same(*(hessian_products(each, weights, k) for each in (found, exact)))


def test_gradcheck_and_gradgradcheck_on_a_batch(device):
    def stiffness(x, constants):
        return th.homogenize(x, th.Isotropic(*constants), cell_size=(1, 2, 1.5))

    def fields(x, constants, strains):
        found = th.local_fields(x, strains, th.Isotropic(*constants), cell_size=(1, 2, 1.5))
        return found.displacement, found.strain, found.stress, found.von_mises

    x = (0.2 + torch.rand(2, 3, 2, 2, dtype=torch.float64)).to(device).requires_grad_()
    inputs, options = (x, leaf([2, 0.47]), leaf(torch.randn(2, 6))), {"fast_mode": True}
    for function, count in ((stiffness, 2), (fields, 3)):
        checks = {"check_batched_grad": True, **options}
        assert gradcheck(function, inputs[:count], check_forward_ad=True, **checks)
        assert gradgradcheck(function, inputs[:count], check_fwd_over_rev=True, **checks)


def test_the_fields_have_a_gradient_by_the_orientations():
    grains, weights = torch.randint(2, (3, 2, 3)), leaf(torch.ones(3, 2, 3))

    def stress(x, angles):
        orientation = th.Orientation(bunge=angles, grains=grains)
        return th.local_fields(x, STRAIN, COPPER, orientation=orientation).stress

    assert gradcheck(stress, (weights, leaf(torch.rand(2, 3))), fast_mode=True)


def test_every_way_to_a_hessian_agrees():
    x, v = 0.2 + torch.rand(2, 3, 2, 2, dtype=torch.float64)
    cell, solid = th.Homogenizer(), th.Isotropic().matrix()[None]

    def loss(x):
        return cell(x)[0, 1] ** 2

    H = functional.hessian(lambda x: assembled.phases(x[None], solid)[0][0, 1] ** 2, x)
    ways = [func.hessian(loss), func.jacrev(func.grad(loss)), func.jacrev(func.jacfwd(loss))]
    assert_same([*(way(x) for way in ways), functional.hessian(loss, x, vectorize=True)], [H] * 4)
    products = [functional.hvp(loss, x, v)[1], func.jvp(func.grad(loss), (x,), (v,))[1]]
    products += [func.vmap(func.grad(lambda x: (func.grad(loss)(x) * v).sum()))(x[None])[0]]
    assert_same(products, [(H * v).sum((3, 4, 5))] * 3)
    with pytest.raises(NotImplementedError, match="forward mode twice"):  # torch would give 0
        func.jacfwd(func.jacfwd(loss))(x)


def test_vmap_reaches_the_fields_and_their_strains():
    def loss(x, strain):
        return th.local_fields(x, strain).von_mises.square().sum()

    batch, strains = leaf(0.2 + torch.rand(3, 2, 3, 2)), leaf(torch.randn(3, 6))
    expected = torch.autograd.grad(loss(batch, strains), (batch, strains))
    assert_same(func.vmap(func.grad(loss, (0, 1)))(batch, strains), expected)


@pytest.mark.parametrize("cell", ["gyroid", "dust", "sparse"])
def test_float32_in_true_void(cell, device):
    solid = {
        "gyroid": lambda: cells.gyroid(20),
        "dust": lambda: cells.random_voxels(10, 0.4),  # loose pieces and hinges
        "sparse": lambda: cells.strut_grid(48, 0.08),  # packed from the start
    }[cell]().to(device)
    found = []
    for dtype in (torch.float32, torch.float64):
        x = solid.to(dtype).requires_grad_()
        loss = th.local_fields(x, PULL, th.Isotropic(2e11)).von_mises.div(1e11).pow(4).sum()
        found.append(torch.autograd.grad(loss, x)[0] * solid)
    assert (found[0] - found[1]).norm() < 0.01 * found[1].norm()
    # The stress is of degree one in the scale.
    assert found[1].sum().item() == pytest.approx(4 * loss.item(), rel=1e-5)


def test_a_loss_that_does_not_change_has_no_gradient(dtype):
    """Its forces cancel, and what rounding leaves of them has no solution."""
    x = (0.1 + torch.rand(9, 7, 8, dtype=dtype)).requires_grad_()
    (0.37 * th.local_fields(x, STRAIN, cell_size=(1, 2, 3)).strain).mean().backward()
    assert x.grad.abs().max() < 1e-9


def test_the_displacement_of_a_loose_piece_has_no_gradient():
    x = torch.zeros(8, 8, 8, dtype=torch.float64)
    x[:2], x[4:6, 3:5, 3:5] = 1, 1
    fields = th.local_fields(x.requires_grad_(), STRAIN)
    with pytest.raises(th.ConvergenceError, match="a piece that can move freely"):
        fields.displacement[0, 4, 4, 4].backward()


def test_a_nan_in_a_loss_stays_in_its_cell():
    x = leaf(0.2 + torch.rand(2, 3, 3, 3))
    (th.local_fields(x, PULL).stress.square().sum((1, 2, 3, 4)) @ leaf([torch.nan, 1])).backward()
    assert x.grad[0].isnan().all()
    assert x.grad[1].isfinite().all()


def test_a_failed_cell_has_no_second_derivative_and_spoils_no_other():
    x = 0.2 + torch.rand(2, 3, 3, 3, dtype=torch.float64)
    x[0, 1, 1, 1] = torch.nan
    x, alone = leaf(x), leaf(x[1])
    found = []
    for each in (x, alone):
        loss = th.homogenize(each, on_failure="nan").square().nansum()
        (slope,) = torch.autograd.grad(loss, each, create_graph=True)
        found += torch.autograd.grad(slope.square().sum(), each)
    assert not found[0][0].any()
    assert_same([found[0][1]], [found[1]])


def test_the_expansion_says_that_it_has_no_second_derivative():
    x = weights_for(2, (2, 2, 3))
    alpha = th.thermal_expansion(x, [th.Isotropic(), th.Isotropic(3)], [1, 2])
    with pytest.raises(NotImplementedError, match="thermal expansion has no second derivative"):
        hessian_products(alpha, x)


def test_strains_must_suit_the_batch():
    with pytest.raises(ValueError, match=r"laid out as \(3,\), but the cells as \(2,\)"):
        th.local_fields(torch.ones(2, 2, 2, 2), torch.ones(3, 6))

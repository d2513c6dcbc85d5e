"""``yield_strength``, against closed forms, a conforming mesh, and its own definition."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import torch_homo as th

from support import assembled, cells
from support.phase_cases import SOLIDS, assert_same, leaf, results, weights_for
from support.smooth_cells import function_of

PULL, SHEAR, MIXED = [1, 0, 0, 0, 0, 0], [0, 0, 0, 0, 1, 0], [1, -2, 0.5, 0.3, 0, 1]


def von_mises_squared(stress):
    return 4.5 * stress[..., :3].var(-1, correction=0) + 3 * stress[..., 3:].square().sum(-1)


def by_definition(weights, matrices, stress, limits, exponent):
    """From the stresses at the Gauss points of a dense solve."""
    C, _, u, _ = assembled.phases(weights, matrices)
    mean, dims = torch.linalg.solve(C, stress), (1, 2, 3)
    corners = [(u @ mean).roll((-corner).tolist(), (0, 1, 2)) for corner in assembled.CORNERS]
    B = torch.from_numpy(np.array(list(assembled.strain_matrices(np.ones(3)))))
    strains = mean + torch.einsum("gij,...j->...gi", B, torch.cat(corners, -1))
    squares = von_mises_squared(torch.einsum("pij,...j->p...i", matrices, strains)).mean(-1)
    radius, total, solid = 0.87 * max(weights.shape[1:]) ** 0.25, 0, 0
    for offset in itertools.product(range(-2, 3), repeat=3):
        tap = max(0, 1 - math.hypot(*offset) / radius)
        total = total + tap * (weights * squares).roll(offset, dims)
        solid = solid + tap * weights.roll(offset, dims)
    used = (1.1 * weights / (weights + 0.1) * total / solid).sqrt() / limits.view(-1, 1, 1, 1)
    return (used.pow(exponent).sum() / weights.sum()) ** (-1 / exponent), 1 / used.max()


@pytest.mark.parametrize("stress", [PULL, SHEAR, MIXED], ids=["pull", "shear", "mixed"])
@pytest.mark.parametrize(
    ("symmetry", "shape", "kind"),
    [
        (None, (3, 4, 2), "anisotropic"),
        ("reflect3", (5, 4, 3), "orthotropic"),
        ("reflect3", (40, 1, 2), "one"),
        ("reflect6", (5, 5, 5), "cubic"),
        ("rotate3", (4, 4, 4), "two"),
    ],
)
def test_the_value_and_every_gradient_are_those_of_the_definition(
    symmetry, shape, kind, stress, device
):
    materials, constants, matrices = SOLIDS[kind]()
    weights = leaf(weights_for(len(materials), shape, symmetry) / 1.1)
    stress, limits = leaf(stress), leaf([3, 5][: len(materials)])
    smooth, peak = by_definition(weights, matrices, stress, limits, 8)
    arguments = weights.to(device), stress, materials
    options = {"yield_stress": limits, "symmetry": symmetry}
    found = th.yield_strength(*arguments, exponent=8, **options)
    leaves = weights, stress, limits, *constants
    for a, b in zip(results(found, *leaves), results(smooth, *leaves), strict=True):
        assert (a - b).abs().max() < 1e-5 * b.abs().max() + 1e-12
    # With a gradient by the field alone, a mirrored cell is worked out on its octant.
    plain = [th.Anisotropic(each) for each in matrices.detach()]
    found = th.yield_strength(arguments[0], stress.detach(), plain, exponent=8, **options)
    for a, b in zip(results(found, weights), results(smooth, weights), strict=True):
        assert (a - b).abs().max() < 1e-5 * b.abs().max()
    assert th.yield_strength(*arguments, **options).item() == pytest.approx(peak.item(), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_full_cell_yields_as_its_solid_and_a_grey_one_sooner(seed, dtype):
    stresses = torch.from_numpy(np.random.default_rng(seed).normal(size=(2, 3, 6))) * 1e6
    scale = torch.tensor([1, 0.25], dtype=dtype).view(2, 1, 1, 1).expand(2, 3, 4, 5)
    found = th.yield_strength(scale, stresses, th.Isotropic(2e11, 0.49), yield_stress=3e8)
    exact = 3e8 / von_mises_squared(stresses).sqrt()
    np.testing.assert_allclose(
        found, torch.stack([exact, exact * (0.25 * 0.35 / 1.1) ** 0.5]), rtol=1e-4
    )
    assert th.yield_strength(scale[0], "worst").item() == pytest.approx(math.sqrt(2 / 3), rel=1e-5)


def test_rods_have_the_strength_of_their_section_and_none_across():
    rods = cells.centres(16)[1] ** 2 + cells.centres(16)[2] ** 2 + 0 * cells.centres(16)[0] < 0.3
    x = leaf(rods)
    found = th.yield_strength(x, np.eye(6), yield_stress=7)
    np.testing.assert_allclose(found.detach(), [7 * rods.mean(), 0, 0, 0, 0, 0], rtol=1e-6)
    assert torch.autograd.grad(found.sum(), x)[0].isfinite().all()
    assert th.yield_strength(x, "worst") == 0
    assert th.yield_strength(torch.zeros(3, 3, 3), PULL) == 0


def test_each_phase_has_its_own_yield_stress():
    layers = torch.eye(2).double().view(2, 1, 1, 2)  # both are strained alike along x
    materials = [th.Isotropic(1, 0), th.Isotropic(3, 0)]
    for limits, exact in (([1, 1], 2 / 3), ([1, 6], 2), ([None, 6], 4)):
        found = th.yield_strength(layers, PULL, materials, yield_stress=limits)
        assert found.item() == pytest.approx(exact)


def test_a_tensor_is_the_stress_that_it_spells():
    x, tensor = torch.rand(3, 4, 5), [[1, 1, 0], [1, -2, 0.3], [0, 0.3, 0.5]]
    assert th.yield_strength(x, tensor) == th.yield_strength(x, MIXED)


def peak_errors(n):
    solid = th.voxelize(function_of("void"), n)
    C = th.homogenize(solid, symmetry="reflect6")
    peaks = 1 / th.yield_strength(solid, C[[0, 5]], symmetry="reflect6")
    return (peaks / torch.tensor([1.882, 1.554]) - 1).abs().max()  # NGSolve's, on a curved mesh


def test_the_peaks_around_a_spherical_void():
    assert peak_errors(128) < 0.05


@pytest.mark.slow
def test_they_are_nearer_on_a_finer_grid():
    assert peak_errors(256) < peak_errors(128)


def test_a_small_hole_concentrates_the_stress_as_kirsch_found():
    """The radius of the average was not fitted to this."""
    _, y, z = cells.centres((1, 1024, 1024))
    plate = torch.from_numpy((y - 0.5) ** 2 + (z - 0.5) ** 2 > 0.1**2)
    loads = [[0, 1, 0, 0, 0, 0], [0, 1, 1, 0, 0, 0]]
    found = 1 / th.yield_strength(plate, loads, th.Isotropic(1, 0), symmetry="reflect3")
    np.testing.assert_allclose(found, [3, 2 / (1 - math.pi * 0.01)], rtol=0.04)


@pytest.mark.parametrize("symmetry", [None, "reflect3"])
def test_no_stress_is_worse_than_the_worst(symmetry, device):
    x = th.symmetrize(0.05 + 0.9 * torch.rand(7, 6, 5, dtype=torch.float64), "reflect3").to(device)
    worst = th.yield_strength(x, "worst", symmetry=symmetry).item()
    norms, direction = leaf([1, 1, 1, 2, 2, 2]).detach().sqrt(), torch.randn(60, 6).double()
    found = th.yield_strength(x, direction / direction.norm(dim=1, keepdim=True) / norms)
    assert found.min() > worst
    ends = []
    for start in direction[found.cpu().argsort()[:4]]:
        for _ in range(25):  # the square of the peak is convex, so this only climbs
            start = leaf(start / start.norm())
            value = th.yield_strength(x, start / norms)
            (start,) = torch.autograd.grad(-value, start)
        ends.append(value.item())
    assert worst * (1 - 1e-6) <= min(ends) < 1.03 * worst


def test_the_worst_case_does_not_depend_on_the_axes():
    x = 0.05 + 0.9 * torch.rand(4, 5, 6, dtype=torch.float64)
    turned = x.permute(1, 2, 0).flip(0)
    assert th.yield_strength(turned, "worst").item() == pytest.approx(th.yield_strength(x, "worst"))


@pytest.mark.parametrize("exponent", [math.inf, 6])
def test_gradcheck_of_the_worst_case(exponent):
    x = leaf(0.1 + 0.8 * torch.rand(2, 3, 2, 3))
    assert gradcheck(lambda x: th.yield_strength(x, "worst", exponent=exponent), x, fast_mode=True)


def test_the_octant_gives_the_worst_case_of_the_whole_cell():
    x = leaf(th.symmetrize(0.1 + 0.8 * torch.rand(2, 9, 6, 7), "reflect3"))
    found = [th.yield_strength(x, "worst", exponent=6, symmetry=s) for s in (None, "reflect3")]
    assert_same(*(results(each, x) for each in found))
    (slope,) = torch.autograd.grad(found[1].sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="pass symmetry=None"):
        slope.square().sum().backward()


ONES = torch.ones(2, 2, 2)
REFUSED = {
    "scale reaches 200.*into the material": lambda: th.yield_strength(200 * ONES, PULL),
    "scale has NaN": lambda: th.yield_strength(torch.nan * ONES, PULL),
    "stress is zero": lambda: th.yield_strength(ONES, [PULL, [0] * 6]),
    "stress must be six finite": lambda: th.yield_strength(ONES, [1, 0, 0]),
    "or 'worst', not 'xx'": lambda: th.yield_strength(ONES, "xx"),
    "stress is not symmetric": lambda: th.yield_strength(ONES, np.triu(np.ones((3, 3)))),
    "yield_stress must be.*positive": lambda: th.yield_strength(ONES, PULL, yield_stress=0),
    "one for each of the 1 materials": lambda: th.yield_strength(ONES, PULL, yield_stress=[1, 2]),
    "no material has a yield_stress": lambda: th.yield_strength(ONES, PULL, yield_stress=None),
    "exponent must be at least 2": lambda: th.yield_strength(ONES, PULL, exponent=1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()

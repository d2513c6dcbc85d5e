"""Starting densities, SIMP and RAMP, the Heaviside projection, and binarization."""

import numpy as np
import pytest
import torch

import torch_homo as th

from support import cells


@pytest.mark.parametrize(
    ("kind", "symmetry", "shape"),
    [
        ("random", None, (9, 12, 1)),
        ("random", "reflect3", (11, 8, 131)),
        ("random", "reflect6", 15),
        ("random", "rotate3", 12),
        ("P", "reflect6", 17),
        ("IWP", "rotate3", 16),
        ("G", None, 16),
        ("D", None, (12, 16, 10)),
    ],
)
@pytest.mark.parametrize("volume", [0.001, 0.05, 0.3, 0.9, 1.0])
def test_a_start_has_its_volume_bounds_and_symmetry(kind, symmetry, shape, volume):
    rho = th.initial_density(shape, volume, kind, symmetry, seed=1)
    assert rho.shape == ((shape,) * 3 if isinstance(shape, int) else shape)
    assert rho.double().mean().item() == pytest.approx(volume, abs=2e-6)
    assert 0.001 <= rho.min() <= rho.max() <= min(1.5 * volume, 1) + 1e-7
    assert torch.equal(rho, th.symmetrize(rho, symmetry))


def test_the_random_start_depends_only_on_the_seed():
    state = torch.get_rng_state()
    first, again, other = (th.initial_density(12, seed=seed) for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert (first - other).abs().mean() > 0.1
    assert torch.equal(state, torch.get_rng_state())


def test_a_seed_gives_the_same_field_at_any_resolution():
    coarse, fine = (th.initial_density((n, 20, 20), seed=2, periods=3) for n in (64, 192))
    assert (fine[1::3] - coarse).abs().mean() < 0.005


def test_surface_starts_are_sheets_on_their_level_sets():
    x, y, z = (2 * np.pi * t for t in cells.centres(24))
    cx, cy, cz, sx, sy, sz = np.cos(x), np.cos(y), np.cos(z), np.sin(x), np.sin(y), np.sin(z)
    levels = {
        "P": cx + cy + cz,
        "G": sx * cy + sy * cz + sz * cx,
        "D": cx * cy * cz - sx * sy * sz,
        "IWP": 2 * (cx * cy + cy * cz + cz * cx) - np.cos(2 * x) - np.cos(2 * y) - np.cos(2 * z),
    }
    for kind, level in levels.items():
        rho = th.initial_density(24, 0.3, kind).flatten()[np.abs(level).argsort(axis=None)]
        assert (rho.diff() < 1e-5).all()
        assert rho[0] - rho[-1] > 0.4


def test_simp():
    rho = torch.tensor([0.0, 0.5, 1.0], dtype=torch.float64)
    assert th.simp(rho).tolist() == pytest.approx([1e-9, 0.125 + 0.875e-9, 1], rel=1e-12)
    assert th.simp(rho.numpy(), penalty=2, floor=0).tolist() == [0, 0.25, 1]


@pytest.mark.parametrize("volume", [0.001, 0.29, 0.3, 0.57, 1.0])
def test_binarize_takes_the_densest_voxels_of_each_cell(volume, device):
    rho = (1 + torch.randperm(2000, device=device)).view(2, 10, 20, 5) / 2000
    for cell, solid in zip(rho, th.binarize(rho, volume), strict=True):
        assert torch.equal(solid, cell >= cell.flatten().topk(round(1000 * volume)).values[-1])


@pytest.mark.parametrize("symmetry", ["reflect3", "reflect6", "rotate3"])
@pytest.mark.parametrize("levels", [1, 4, 10**6])
def test_binarize_keeps_volume_and_symmetry_through_ties(symmetry, levels, device):
    rho = (th.symmetrize(torch.rand(13, 13, 13, device=device), symmetry) * levels).ceil()
    solid = th.binarize(rho, 0.3)
    assert 0.3 * 13**3 - 48 < solid.sum() <= 0.3 * 13**3
    assert rho[solid].min() >= rho[~solid].max()
    assert torch.equal(solid.float(), th.symmetrize(solid, symmetry))


def test_binarize_never_fills_a_voxel_of_density_zero():
    solid = cells.ball(10, 0.2)
    assert torch.equal(th.binarize(solid, 0.5), solid)


def test_ramp_has_its_closed_form_and_a_nonzero_derivative_at_void():
    rho = torch.tensor([0, 0.5, 1], dtype=torch.float64, requires_grad=True)
    scale = th.ramp(rho, penalty=3, floor=0)
    assert scale.tolist() == [0, 0.2, 1]
    assert torch.autograd.grad(scale.sum(), rho)[0].tolist() == pytest.approx([0.25, 0.64, 4])
    assert th.ramp(torch.tensor([False, True]), floor=0.25).tolist() == [0.25, 1]


@pytest.mark.parametrize("eta", [0, 0.25, 0.5, 0.9, 1])
@pytest.mark.parametrize("beta", [0, 0.01, 1, 7.3, 500])
def test_a_projection_rises_from_0_to_1(beta, eta):
    step = th.project(torch.linspace(0, 1, 101), beta, eta)
    assert step[[0, -1]].tolist() == pytest.approx([0, 1], abs=1e-6)
    assert 0 <= step.min() <= step.max() <= 1
    assert (step.diff() >= 0).all()


def test_a_projection_has_its_closed_form_and_gradient():
    rho = torch.tensor([0.01, 0.4, 0.6, 0.99], dtype=torch.float64, requires_grad=True)
    assert th.project(rho, 2, 0.25)[1].item() == pytest.approx(0.5510489)
    assert th.project(rho, 300).tolist() == pytest.approx([0, 0, 1, 1])
    assert torch.autograd.gradcheck(lambda rho: th.project(rho, 5, 0.3), rho)


@pytest.mark.parametrize("interpolate", [th.simp, th.ramp])
def test_half_precision_keeps_the_floor(interpolate):
    assert interpolate(torch.zeros(1, dtype=torch.float16)).item() == pytest.approx(1e-9)

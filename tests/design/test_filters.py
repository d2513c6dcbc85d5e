"""The filters against conv3d and their formulas."""

import itertools
import math

import pytest
import torch
from torch.nn.functional import conv3d

import torch_homo as th
from torch_homo._solver.symmetry import orbits
from torch_homo.design import filters

PROFILES = {"spline4": lambda q: 1 - 6 * q**2 + 8 * q**3 - 3 * q**4, "linear": lambda q: 1 - q}


def radial(profile, radius):
    reach = math.ceil(radius)
    offsets = itertools.product(range(-reach, reach + 1), repeat=3)
    weights = [profile(q) if (q := math.hypot(*offset) / radius) < 1 else 0 for offset in offsets]
    return torch.tensor(weights, dtype=torch.float64).view(*[2 * reach + 1] * 3)


def circular_conv3d(field, weights):
    for dim, size in zip((-3, -2, -1), weights.shape, strict=True):
        n = field.shape[dim]
        field = field.index_select(dim, torch.arange(-(size // 2), n + size // 2) % n)
    result = conv3d(
        field.reshape(-1, 1, *field.shape[-3:]), (weights / weights.sum()).to(field)[None, None]
    )
    return result.view(*field.shape[:-3], *result.shape[-3:])


@pytest.mark.parametrize("kernel", PROFILES)
@pytest.mark.parametrize("radius", [0.5, 1.2, 2, 3.5])
@pytest.mark.parametrize("shape", [(2, 7, 6, 19), (3, 1, 2)])
def test_density_filter_is_a_circular_convolution(kernel, radius, shape, dtype, device):
    rho = torch.rand(shape, dtype=dtype)
    expected = circular_conv3d(rho, radial(PROFILES[kernel], radius))
    torch.testing.assert_close(th.density_filter(rho.to(device), radius, kernel).cpu(), expected)


def test_a_users_kernel(device):
    rho, weights = (
        torch.rand(5, 6, 7, dtype=torch.float64),
        torch.rand(3, 1, 5, dtype=torch.float64),
    )
    x = rho.to(device).requires_grad_()
    torch.testing.assert_close(
        th.density_filter(x, kernel=weights).cpu(), circular_conv3d(rho, weights)
    )
    expected = circular_conv3d(rho, radial(lambda q: math.exp(-q), 2.5))
    torch.testing.assert_close(th.density_filter(x, 2.5, lambda q: (-q).exp()).cpu(), expected)
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda x: th.density_filter(x, kernel=weights), x, fast_mode=True)


def test_radius_2_touches_27_voxels_and_leaves_void_exactly_void(device):
    rho = torch.zeros(8, 8, 8, device=device)
    rho[0, 0, 0] = 1
    assert th.density_filter(rho, 2).count_nonzero() == 27


def test_sensitivity_filter(device):
    rho, sensitivity = (
        0.01 + torch.rand(6, 5, 7, dtype=torch.float64),
        torch.randn(6, 5, 7, dtype=torch.float64),
    )
    x = rho.to(device).requires_grad_()
    same = th.sensitivity_filter(x, 2)
    assert torch.equal(same, x)
    expected = circular_conv3d(rho * sensitivity, radial(PROFILES["linear"], 2)) / rho
    torch.testing.assert_close(
        torch.autograd.grad(same, x, sensitivity.to(device))[0].cpu(), expected
    )


def test_sensitivity_filter_survives_exact_zeros():
    rho = (torch.rand(6, 6, 6) < 0.5).float().requires_grad_()
    th.sensitivity_filter(rho, 2).sum().backward()
    assert rho.grad.isfinite().all()


@pytest.mark.parametrize("shape", [(2, 7, 6, 5), (3, 1, 2)])
def test_filters_that_stop_at_the_faces(shape, device):
    def mean_inside(field):
        def sums(values):
            cells = values.reshape(-1, 1, *shape[-3:])
            return conv3d(cells, weights[None, None], padding="same").view(shape)

        return sums(field) / sums(torch.ones_like(field))

    weights = torch.rand(3, 5, 7, dtype=torch.float64)
    rho, sensitivity = 0.01 + torch.rand(2, *shape, dtype=torch.float64)
    x, options = rho.to(device).requires_grad_(), {"kernel": weights, "periodic": False}
    torch.testing.assert_close(th.density_filter(x, **options).cpu(), mean_inside(rho))
    assert torch.autograd.gradcheck(lambda x: th.density_filter(x, **options), x, fast_mode=True)
    (filtered,) = torch.autograd.grad(
        th.sensitivity_filter(x, **options), x, sensitivity.to(device)
    )
    torch.testing.assert_close(filtered.cpu(), mean_inside(rho * sensitivity) / rho)
    with pytest.raises(ValueError, match="inside the cell"):
        th.density_filter(x, kernel=torch.tensor([[[0, 0, 1.0]]]), periodic=False)


@pytest.mark.parametrize("apply", [filters.filter_density, filters.filter_sensitivity])
@pytest.mark.parametrize("shape", [(8, 7, 6), (1, 2, 3)])
def test_filters_stop_at_the_faces_of_a_reduced_cell_too(apply, shape, device):
    fields = th.symmetrize(torch.rand(2, *shape, dtype=torch.float64, device=device), "reflect3")
    results = []
    for symmetry in (None, "reflect3"):
        rho, sensitivity = orbits.reduce(fields, symmetry)
        boundary = orbits.reduced_boundary(symmetry, shape)
        out = apply(rho.requires_grad_(), filters.taps_of(3.5, "linear"), boundary, periodic=False)
        results.append(torch.stack([out, *torch.autograd.grad(out, rho, sensitivity)]))
    torch.testing.assert_close(orbits.reduce(results[0], "reflect3"), results[1])

"""``exact_volume``: the mean density, its derivatives, and torch's transforms."""

import functools
import math

import numpy as np
import pytest
import torch

from torch_homo.geometry.volume import ExactVolume, exact_volume

AXES = (-3, -2, -1)


def test_two_levels_match_the_closed_form(device):
    """With odds u and 4u in equal parts, a mean of 1/2 needs u = 1/2."""
    logits = torch.tensor([7, 7 + math.log(4)], dtype=torch.float64, device=device).expand(3, 2, 2)
    assert exact_volume(logits, 0.5)[0, 0].tolist() == pytest.approx([1 / 3, 2 / 3], abs=1e-14)


def hard_logits(dtype):
    noise = torch.randn(5, 4, 5, dtype=dtype)
    outliers = noise.clone()
    outliers[0, 0, :2] = torch.tensor([1e30, -1e30])
    scaled = [noise * scale for scale in (0, 1e-6, 1, 30, 1e3, 1e8, 1e30)]
    return torch.stack([*scaled, noise + 1e6, noise.sign() * 1e20, noise.round() * 50, outliers])


@pytest.mark.parametrize("volume", [1e-4, 0.05, 0.3, 0.337, 0.5, 0.999, 1.0])
def test_the_volume_and_its_gradient_are_exact_however_saturated(volume, dtype, device):
    logits = hard_logits(dtype).to(device).requires_grad_()
    volumes = torch.full((len(logits),), volume, dtype=dtype, device=device, requires_grad=True)
    for given in (volume, volumes):
        means = exact_volume(logits, given).mean(AXES)
        assert (means - volume).abs().max() <= 4 * torch.finfo(dtype).eps
    means.sum().backward()
    torch.testing.assert_close(volumes.grad, torch.ones_like(volumes))
    assert logits.grad.abs().max() < 1e-8


def test_every_logit_of_a_cell_is_shifted_alike():
    logits = torch.randn(2, 3, 4, 5, dtype=torch.float64)
    shifts = exact_volume(logits, [0.2, 0.7]).logit() - logits
    assert shifts.std(AXES).max() < 1e-13


@pytest.mark.parametrize("forward", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("spread", [None, 3])
def test_derivatives_match_finite_differences(spread, forward):
    logits = torch.randn(2, 2, 1, 3, dtype=torch.float64, requires_grad=True)
    volumes = torch.tensor([[0.2], [0.55]], dtype=torch.float64, requires_grad=True)
    layer, inputs = functools.partial(exact_volume, spread=spread), (logits, volumes)
    assert torch.autograd.gradcheck(layer, inputs, fast_mode=True, check_forward_ad=forward)
    assert torch.autograd.gradgradcheck(layer, inputs, fast_mode=True)


def test_spread_sets_the_standard_deviation_of_each_cell():
    logits = torch.randn(3, 4, 4, 4, dtype=torch.float64)
    logits[1] *= 1e4
    logits[2] = 0.1
    density = ExactVolume(0.3, spread=2)(logits)
    assert density.logit().std(AXES, correction=0).tolist() == pytest.approx([2, 2, 0])
    assert density.mean(AXES).tolist() == pytest.approx([0.3] * 3)


def test_infinite_logits_fix_voxels_and_an_impossible_volume_gives_nan():
    logits = torch.randn(4, 4, 4)
    logits[0], logits[1] = math.inf, -math.inf
    density = exact_volume(logits, [0.4, 0.2, 0.8])
    assert density[0].mean((1, 2)).tolist()[:2] == [1, 0]
    assert density[0].mean().item() == pytest.approx(0.4)
    assert density[1:].isnan().all()


def test_a_nan_affects_only_its_own_cell():
    logits = torch.randn(2, 3, 3, 3)
    logits[0, 1, 1, 1] = math.nan
    density = exact_volume(logits, 0.3)
    assert density[0].isnan().all()
    assert density[1].mean().item() == pytest.approx(0.3)


def test_arrays_and_half_precision_give_float32():
    for logits in (np.arange(8).reshape(2, 2, 2), torch.randn(2, 2, 2).bfloat16()):
        density = exact_volume(logits, np.array(0.3))
        assert density.dtype == torch.float32
        assert density.mean().item() == pytest.approx(0.3)


def energy(logits, volume):
    return exact_volume(logits, volume, spread=2).pow(3).sum()


def test_func_transforms_agree_with_autograd():
    logits = torch.randn(3, 2, 3, 4, requires_grad=True)
    volumes = torch.tensor([0.1, 0.4, 0.8], requires_grad=True)
    expected = torch.autograd.grad(energy(logits, volumes), (logits, volumes))
    found = torch.vmap(torch.func.grad(energy, (0, 1)))(logits, volumes)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        torch.vmap(energy, (0, None))(logits, 0.3).sum(), energy(logits, 0.3)
    )
    means = torch.vmap(exact_volume, (None, 0))(logits[0], torch.tensor([0.3, 1.2, 0])).mean(AXES)
    assert means.tolist() == pytest.approx([0.3, math.nan, math.nan], nan_ok=True)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_it_compiles_to_one_graph(backend):
    logits = torch.randn(2, 3, 4, 5, requires_grad=True)
    compiled = torch.compile(energy, fullgraph=True, backend=backend)
    for volume in (0.3, 0.4, torch.tensor([0.2, 0.6])):
        found, expected = (
            torch.autograd.grad(f(logits, volume), logits) for f in (compiled, energy)
        )
        torch.testing.assert_close(found, expected)
    each = torch.vmap(torch.func.grad(energy))
    found = torch.compile(each, fullgraph=True, backend=backend)(logits.detach(), volume)
    torch.testing.assert_close(found, expected[0])


@pytest.mark.parametrize(
    ("volume", "message"),
    [
        (30, "solid fraction.*not 30"),
        (torch.tensor([0.3, 0.0]), "solid fraction.*not 0"),
        ([0.3, math.nan], "must be finite"),
        ([0.1, 0.2, 0.3], "one for each cell"),
    ],
)
def test_the_error_names_an_invalid_volume(volume, message):
    with pytest.raises(ValueError, match=message):
        exact_volume(torch.randn(2, 3, 3, 3), volume)

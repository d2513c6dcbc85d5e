"""The optimality criteria update."""

import copy

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_homo as th


def stepped(rho, grad, volume, **options):
    rho = rho.clone().requires_grad_()
    rho.grad = grad
    th.OC([rho], volume, **options).step()
    return rho.detach()


@pytest.mark.parametrize("seed", range(6))
def test_a_step_follows_the_formula(seed, dtype, device):
    random = np.random.default_rng(seed)
    rho = random.uniform(0.001, 1, (5, 6, 7)) ** 2 * 0.999 + 0.001
    grad = 10 ** random.uniform(-20, 20) * (random.random(rho.shape) - 0.9)
    move, damping, volume = random.uniform(0.05, 0.3), random.uniform(0.3, 1), rho.mean() - 0.01

    def formula(log_lambda):
        ratio = -grad / np.abs(grad).max() / np.exp(log_lambda)
        unclipped = rho * np.where(ratio < 0, 0.01, ratio) ** damping
        return unclipped.clip(rho - move, rho + move).clip(0.001, 1)

    expected = formula(scipy.optimize.brentq(lambda t: formula(t).mean() - volume, -30, 30))
    tensors = (torch.tensor(a, dtype=dtype, device=device) for a in (rho, grad))
    result = stepped(*tensors, volume, move=move, damping=damping)
    np.testing.assert_allclose(result.cpu(), expected, atol=2e-6)


@pytest.mark.parametrize("shift", [0.1, 1.0])
def test_positive_sensitivities_keep_the_volume_and_lose_material_first(shift, device):
    rho = torch.full((8, 8, 8), 0.3, device=device)
    grad = torch.rand_like(rho) - 0.2 + shift
    result = stepped(rho, grad, 0.3)
    assert result.mean().item() == pytest.approx(0.3, abs=1e-6)
    assert (result - rho).abs().max() <= 0.05 + 1e-7
    assert (result.flatten()[grad.flatten().argsort()].diff() <= 1e-7).all()
    assert (grad * (result - rho)).sum() < 0


def test_a_zero_gradient_moves_nothing():
    rho = 0.1 + 0.5 * torch.rand(4, 4, 4)
    torch.testing.assert_close(stepped(rho, torch.zeros_like(rho), rho.mean().item()), rho)


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_distant_volume_is_approached_at_the_move_limit(start):
    rho = torch.full((4, 4, 4), start)
    rho = stepped(rho, -torch.rand_like(rho), 0.3)
    torch.testing.assert_close(rho, torch.full_like(rho, abs(start - 0.05)))
    for _ in range(15):
        rho = stepped(rho, -torch.rand_like(rho), 0.3)
    assert rho.mean().item() == pytest.approx(0.3, abs=1e-6)


@pytest.mark.parametrize("symmetry", ["reflect3", "reflect6", "rotate3"])
@pytest.mark.parametrize("n", [6, 7])
def test_symmetry_is_kept_exactly_and_each_cell_has_its_own_volume(symmetry, n, device):
    rho = th.symmetrize(0.2 + 0.2 * torch.rand(2, n, n, n, device=device), symmetry)
    grad = -torch.rand_like(rho) * torch.tensor([1, 1e6], device=device).view(2, 1, 1, 1)
    result = stepped(rho, grad, 0.3, symmetry=symmetry)
    assert torch.equal(result, th.symmetrize(result, symmetry))
    torch.testing.assert_close(result, stepped(rho, th.symmetrize(grad, symmetry), 0.3))
    assert result.mean((1, 2, 3)).tolist() == pytest.approx([0.3, 0.3], abs=1e-6)


def test_state_dict_copies_and_closure():
    rho = th.initial_density(6, 0.4, symmetry="reflect3").requires_grad_()
    restored = th.OC([rho], volume=0.1)
    restored.load_state_dict(th.OC([rho], volume=0.38, symmetry="reflect3", move=0.2).state_dict())

    def closure():
        loss = -th.bulk_modulus(th.homogenize(th.simp(rho)))
        loss.backward()
        return loss

    assert restored.step(closure) < 0
    assert rho.mean().item() == pytest.approx(0.38, abs=1e-6)
    assert copy.deepcopy(restored).param_groups[0]["move"] == 0.2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rho: rho.grad[1, 1].fill_(torch.nan), "gradient.*NaN"),
        (lambda rho: rho.data.mul_(10), "between 0 and 1"),
        (lambda rho: rho.data[0, 1].fill_(0.9), "promised symmetry"),
    ],
)
def test_a_step_that_raises_changes_nothing(spoil, message):
    fields = [torch.full((4, 4, 4), 0.4, requires_grad=True) for _ in range(2)]
    for rho in fields:
        rho.grad = -torch.ones_like(rho)
    spoil(fields[1])
    with pytest.raises(ValueError, match=message):
        th.OC(fields, 0.3, "reflect6").step()
    assert (fields[0] == 0.4).all()

"""The method of moving asymptotes."""

import copy
import io

import numpy as np
import pytest
import torch
from scipy import optimize

import torch_homo as th


def minimize(functions, start, steps=60, **options):
    x = torch.tensor(start, dtype=torch.float64, device=options.pop("device", "cpu"))
    optimizer = th.MMA([x.requires_grad_()], **options)
    for _ in range(steps):
        advance(optimizer, functions, x)
    return x.detach().cpu(), optimizer


def advance(optimizer, functions, *parameters):
    optimizer.zero_grad()
    optimizer.backward(*functions(*parameters))
    optimizer.step()


def beam(x):
    return 0.0624 * x.sum(), [(x.new_tensor([61, 37, 19, 7, 1]) / x**3).sum() - 1]


def test_svanbergs_cantilever(device):
    """K. Svanberg, The method of moving asymptotes (1987), the first test problem."""
    x, optimizer = minimize(beam, [5.0] * 5, lower=1, upper=10, device=device)
    assert x.tolist() == pytest.approx([6.016, 5.309, 4.494, 3.502, 2.153], abs=2e-3)
    assert beam(x)[0].item() == pytest.approx(1.340, abs=1e-3)
    assert optimizer.excess == pytest.approx([0], abs=1e-6)


def test_the_point_of_two_balls_that_is_nearest_the_origin():
    def balls(x):
        return x @ x, (x - x.new_tensor([[5, 2, 1], [3, 4, 3]])).square().sum(1) - 9

    x, _ = minimize(balls, [4.0, 3.0, 2.0], upper=5)
    assert x.tolist() == pytest.approx([2.0175, 1.7800, 1.2375], abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_random_convex_problems_in_any_units_agree_with_slsqp(seed):
    random = np.random.default_rng(seed)
    cost, loads = random.uniform(0.5, 2, 12), random.uniform(0, 1, (6, 12)) ** 4
    loads[5] = loads[4]  # a constraint may be repeated
    limits, units = 2.5 * loads.sum(1), 10 ** random.uniform(-9, 9, 7)
    answer = optimize.minimize(
        lambda x: cost @ x,
        np.full(12, 0.9),
        method="SLSQP",
        bounds=[(0.1, 1)] * 12,
        constraints={"type": "ineq", "fun": lambda x: limits - loads @ (1 / x)},
        tol=1e-12,
    )

    def functions(x):
        c, a, b, unit = map(torch.from_numpy, (cost, loads, limits, units))
        return unit[0] * (c @ x), unit[1:] * (a @ (1 / x) - b)

    x, _ = minimize(functions, [0.2] * 12, lower=0.1)  # from an infeasible start
    assert cost @ x.numpy() == pytest.approx(answer.fun, rel=1e-4)
    assert (loads @ (1 / x.numpy()) <= limits * (1 + 1e-5)).all()


def test_an_interior_minimum_is_found_and_fixed_variables_do_not_move():
    bounds = {"lower": torch.tensor([0, 0, 0.5]), "upper": torch.tensor([1, 1, 0.5])}
    x, _ = minimize(lambda x: ((x - 0.3).square().sum(), []), [0.9, 0.0, 0.5], **bounds)
    assert x.tolist() == pytest.approx([0.3, 0.3, 0.5], abs=1e-3)


def test_constraints_that_cannot_be_met_show_in_the_excess():
    x, optimizer = minimize(lambda x: (x.sum(), [3 - x.sum()]), [0.5, 0.5], steps=20)
    assert x.tolist() == [1, 1]
    assert optimizer.excess == [1]


@pytest.mark.parametrize("symmetry", ["reflect6", "rotate3"])
def test_each_cell_keeps_its_volume_and_symmetry_as_on_the_whole_cell(symmetry, device):
    weights = torch.rand(2, 5, 5, 5, generator=torch.Generator().manual_seed(0)).double() + 0.1
    weights, results = th.symmetrize(weights, symmetry).to(device), []
    for promise in (symmetry, None):
        rho = torch.full_like(weights, 0.6).requires_grad_()
        optimizer = th.MMA([rho], 0.3, promise, lower=0.01)
        for _ in range(30):
            optimizer.zero_grad()
            (weights**2 / rho).sum().backward()
            optimizer.step()
        results.append(rho.detach())
    assert torch.equal(results[0], th.symmetrize(results[0], symmetry))
    best = 0.3 * weights / weights.mean((1, 2, 3), keepdim=True)
    for rho in results:
        torch.testing.assert_close(rho, best, rtol=0, atol=2e-3)


def test_a_saved_state_continues_the_run_over_several_parameters():
    def functions(a, b):
        return beam(torch.cat([a, b]))

    first = [torch.full((n,), 5.0, requires_grad=True) for n in (2, 3)]
    optimizer = th.MMA(first, lower=1, upper=10)
    for _ in range(4):
        advance(optimizer, functions, *first)
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    second = copy.deepcopy(first)
    other = th.MMA(second, upper=20)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for _ in range(4):
        advance(optimizer, functions, *first)
        advance(other, functions, *second)
    assert torch.equal(torch.cat(first), torch.cat(second))
    whole, _ = minimize(beam, [5.0] * 5, steps=8, lower=1, upper=10)
    assert torch.cat(first).tolist() == pytest.approx(whole.tolist(), rel=1e-4)


@pytest.mark.parametrize(
    ("functions", "error", "message"),
    [
        (lambda x: (x.sum() * torch.nan, []), ValueError, "objective is nan"),
        (lambda x: ((x - 0.5).sqrt().sum(), []), ValueError, "objective's gradient"),
        (lambda x: (x.sum(), [x[0], (-x[1]).log()]), ValueError, "constraint 1"),
        (lambda x: (x.sum(), [x[0] <= 1]), TypeError, "value - limit"),
    ],
)
def test_an_invalid_objective_or_constraint_raises_and_changes_nothing(functions, error, message):
    x = torch.full((2,), 0.5, requires_grad=True)
    with pytest.raises(error, match=message):
        advance(th.MMA([x]), functions, x)
    assert x.tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"upper": 0.4}, "not within its bounds"),
        ({"lower": 2}, "at most upper"),
        ({"upper": torch.inf}, "finite"),
        ({"lower": torch.zeros(3)}, "broadcast"),
        ({"volume": 0.3}, "3 dimensions"),
    ],
)
def test_bad_settings_raise(options, message):
    with pytest.raises(ValueError, match=message):
        th.MMA([torch.full((2,), 0.5, requires_grad=True)], **options)

"""What a long training run relies on: bad samples, honest tolerances, threads and Jacobians."""

import concurrent.futures
import warnings

import pytest
import torch

import torch_homo as th

from support import cells


def spoiled(batch, how):
    """Make cell 1 of a batch invalid."""
    batch = batch.clone()
    batch[1, ..., 0, 1, 2] = {"nan": torch.nan, "inf": torch.inf, "negative": -1, "skew": 9}[how]
    return batch


def value_and_gradient(solve, field):
    field = field.clone().requires_grad_()
    result = solve(field)
    result.square().sum().backward()  # so a failed cell's incoming gradient is NaN
    return result.detach(), field.grad


def assert_only_cell_one_failed(found, expected, rtol=1e-3):
    (result, gradient), others = found, [0, 2]
    assert result[1].isnan().all()
    assert not gradient[1].any()
    for got, wanted in zip(found, expected, strict=True):
        torch.testing.assert_close(got[others], wanted, rtol=rtol, atol=rtol * wanted.abs().max())


@pytest.mark.parametrize("how", ["nan", "inf", "negative", "skew"])
@pytest.mark.parametrize("module", [th.Homogenizer, th.ConductivityHomogenizer])
def test_an_invalid_cell_leaves_the_others_alone(how, module, device):
    good = th.symmetrize(torch.rand(3, 8, 8, 8, device=device) + 0.1, "reflect6")
    cell = module(symmetry="reflect6", on_failure="nan")
    expected = value_and_gradient(module(symmetry="reflect6"), good[[0, 2]])
    assert_only_cell_one_failed(value_and_gradient(cell, spoiled(good, how)), expected)
    assert cell.report.failed.tolist() == [False, True, False]
    (note,) = cell.report.notes
    assert note.startswith("cell 1 has failed: scale")
    # The warm start is not poisoned.
    torch.testing.assert_close(cell(good), module()(good), rtol=1e-3, atol=1e-5)
    assert not cell.report.failed.any()
    with pytest.raises(ValueError, match="scale"):
        module(symmetry="reflect6")(spoiled(good, how))


def test_an_invalid_cell_adds_nothing_to_the_gradient_of_a_constant():
    def by_young(weights):
        young = torch.tensor(3.0, requires_grad=True)
        C = th.homogenize(weights, [th.Isotropic(young, 0.2), th.Isotropic()], on_failure="nan")
        return torch.autograd.grad(C.square().sum(), young)[0]

    good = torch.rand(3, 2, 5, 4, 3)
    torch.testing.assert_close(by_young(spoiled(good, "nan")), by_young(good[[0, 2]]))


@pytest.mark.parametrize("steps", [4, 6], ids=["on the grid", "packed"])
def test_a_cell_that_does_not_converge_leaves_the_others_alone(steps, device):
    batch = (1 + 0.2 * torch.rand(3, 16, 16, 16)).to(device)
    batch[1] = th.simp(cells.random_voxels(16, 0.12 if steps == 6 else 0.4).float())
    cell = th.Homogenizer(solver=th.Solver(max_iterations=steps), on_failure="nan")
    expected = value_and_gradient(th.homogenize, batch[[0, 2]])
    assert_only_cell_one_failed(value_and_gradient(cell, batch), expected, 1e-2)
    assert cell.report.iterations == steps
    assert "cell 1 has failed: the solve ran out of steps" in str(cell.report)


def test_a_mostly_void_batch_survives_a_bad_cell():
    good = cells.strut_grid(48, 0.06).float().expand(3, -1, -1, -1)
    cell = th.Homogenizer(on_failure="nan")
    found = value_and_gradient(cell, spoiled(good, "nan"))
    assert cell._cell_solver.plan.packed
    assert_only_cell_one_failed(found, value_and_gradient(th.homogenize, good[:2]))


@pytest.mark.parametrize("solver", [th.Solver(), th.Solver(promote=False), th.Solver.paper()])
def test_a_tolerance_below_rounding_costs_a_bounded_effort(solver):
    batch = torch.stack([torch.zeros(6, 6, 6), torch.rand(6, 6, 6)]).double()
    cell = th.Homogenizer(tol=1e-30, solver=solver, on_failure="nan")
    assert cell(batch).isnan().flatten(1).all(1).tolist() == [False, True]
    assert cell.report.iterations <= 500


def test_a_cell_without_an_expansion_or_with_an_overflow_fails_alone():
    weights, materials = torch.rand(3, 2, 5, 4, 4), [th.Isotropic(4, 0.2), th.Isotropic()]

    def expansion(field):
        return th.thermal_expansion(field, materials, [1, 2], on_failure="nan")

    expected = value_and_gradient(expansion, weights[[0, 2]])
    weights[1, :, 2] = 0  # cut across x
    assert_only_cell_one_failed(value_and_gradient(expansion, weights), expected)
    huge = torch.tensor([1, 3e38, 1])[:, None, None, None].expand(3, 2, 2, 2)
    assert th.homogenize(huge, on_failure="nan")[:, 0, 0].isnan().tolist() == [False, True, False]


def test_failed_has_the_shape_of_the_batch_under_vmap_and_compile():
    cell, field = th.Homogenizer(on_failure="nan"), spoiled(torch.rand(3, 2, 4, 4, 4), "nan")
    torch.func.vmap(cell)(field)
    assert cell.report.failed.tolist() == [[False] * 2, [True] * 2, [False] * 2]
    solve = torch.compile(
        lambda x: th.homogenize(x, on_failure="nan"), fullgraph=True, backend="aot_eager"
    )
    assert solve(field)[:, 0, 0, 0].isnan().tolist() == [False, True, False]


def test_on_failure_is_checked():
    with pytest.raises(ValueError, match="on_failure must be one of 'raise' or 'nan'"):
        th.Homogenizer(on_failure="skip")


def _blobs(seed):
    x = th.density_filter(torch.randn(16, 16, 16, generator=torch.manual_seed(seed)), 3)
    return th.simp(torch.sigmoid(50 * (x / x.std() - 1)))


@pytest.mark.parametrize("seed", range(6))
def test_a_poor_result_that_meets_tol_warns_once(seed):
    field, cell = _blobs(seed), th.Homogenizer(tol=1e-2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cell(field)
        cell.reset()
        cell(field)
    assert [each.category for each in caught] == [th.AccuracyWarning]


@pytest.mark.filterwarnings("error::torch_homo.AccuracyWarning")
def test_a_good_result_does_not_warn():
    cell = th.Homogenizer(tol=1e-2)
    for contrast in (0.1, 0.01, 0):
        C = cell(cells.gyroid(32) + contrast)
    torch.testing.assert_close(C, th.homogenize(cells.gyroid(32)), rtol=0, atol=1e-3)


def test_threads_may_share_a_module():
    cell, fields = th.Homogenizer(), [torch.rand(6 + i % 3, 8, 8) + 0.1 for i in range(24)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda field: value_and_gradient(cell, field), fields))
    for (C, gradient), field in zip(found, fields, strict=True):
        expected = value_and_gradient(th.homogenize, field)
        torch.testing.assert_close(C, expected[0], rtol=0, atol=2e-4)
        assert (gradient - expected[1]).norm() < 2e-2 * expected[1].norm()


@pytest.mark.parametrize("smooth", [th.density_filter, th.sensitivity_filter])
@pytest.mark.parametrize("periodic", [True, False])
def test_a_vectorized_jacobian_equals_the_plain_one(smooth, periodic, device):
    def function(logits, young):
        rho = th.symmetrize(smooth(th.exact_volume(logits, 0.5), periodic=periodic), "reflect3")
        return th.homogenize(th.simp(rho), th.Isotropic(young, 0.3))[:, :2, :2]

    inputs = torch.randn(2, 4, 3, 4, device=device), torch.tensor(2.0, device=device)
    jacobians = (
        torch.autograd.functional.jacobian(function, inputs, vectorize=each)
        for each in (True, False)
    )
    torch.testing.assert_close(*jacobians)


def test_a_filter_has_a_vectorized_forward_jacobian_and_hessian():
    rho, functional = torch.rand(3, 3, 4), torch.autograd.functional
    forward = functional.jacobian(th.density_filter, rho, vectorize=True, strategy="forward-mode")
    torch.testing.assert_close(forward, functional.jacobian(th.density_filter, rho))
    matrix = forward.view(36, 36)
    hessian = functional.hessian(lambda x: th.density_filter(x).square().sum(), rho, vectorize=True)
    torch.testing.assert_close(hessian.view(36, 36), 2 * matrix.T @ matrix)

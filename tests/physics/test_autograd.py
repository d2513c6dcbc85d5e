"""homogenize as a node of a graph."""

import copy
import gc
import io

import numpy as np
import pytest
import torch

import torch_homo as th

from support import assembled


def field(*shape, device="cpu"):
    return (0.1 + torch.rand(shape, dtype=torch.float64)).to(device).requires_grad_()


def gradient_of(function, x):
    return torch.autograd.grad(function(x).square().sum(), x)[0]


@pytest.mark.parametrize("shape", [(3, 4, 2), (2, 2, 1, 3)])
def test_gradcheck(shape, device):
    material = th.Isotropic(2.0, 0.25)
    assert torch.autograd.gradcheck(
        lambda x: th.homogenize(x, material, cell_size=(1, 2, 1.5)), field(*shape, device=device)
    )


def test_gradcheck_through_a_warm_module_and_a_design_chain(device):
    cell = th.Homogenizer(symmetry="reflect6")

    def chain(rho):
        return cell(th.simp(th.density_filter(th.symmetrize(rho, "reflect6"), 1.5)))

    assert torch.autograd.gradcheck(chain, field(4, 4, 4, device=device), fast_mode=True)


def test_float32_gradient(device):
    x = field(9, 8, 7, device=device)
    single = gradient_of(th.homogenize, x.detach().float().requires_grad_())
    exact = gradient_of(th.homogenize, x)
    assert single.dtype == torch.float32
    assert (single - exact).norm() < 5e-3 * exact.norm()


def test_void_has_its_true_gradient_where_there_is_one_and_zero_elsewhere(device):
    scale = 0.5 + torch.rand(7, 7, 7, dtype=torch.float64)
    scale[0, 0, 0] = scale[3:5, 3:5, 3:5] = 0  # the block's middle node touches nothing
    expected = assembled.solve(scale + 1e-12)[1][..., 0, 0]
    expected[3:5, 3:5, 3:5] = 0
    x = scale.to(device).requires_grad_()
    th.homogenize(x)[0, 0].backward()
    np.testing.assert_allclose(x.grad.cpu(), expected, rtol=1e-5)


@pytest.mark.parametrize("hooks", [False, True])
def test_several_forward_calls_before_one_backward(hooks, device):
    cell, inputs = th.Homogenizer(), [field(6, 5, 7, device=device) for _ in range(3)]
    pack = torch.Tensor.detach if hooks else lambda tensor: tensor
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        loss = sum(cell(x).square().sum() for x in inputs)
    with torch.no_grad():
        cell(field(6, 5, 7, device=device))
    assert cell.report.warm
    loss.backward()
    for x in inputs:
        torch.testing.assert_close(x.grad, gradient_of(th.homogenize, x), rtol=1e-5, atol=0)


def test_a_retained_graph_survives_later_solves(device):
    cell, x = th.Homogenizer(), field(5, 5, 5, device=device)
    loss = cell(x).sum()
    (first,) = torch.autograd.grad(loss, x, retain_graph=True)
    cell(field(5, 5, 5, device=device))
    assert torch.equal(torch.autograd.grad(loss, x)[0], first)


def test_the_displacements_are_reused_once_no_graph_holds_them():
    cell, x = th.Homogenizer(), field(5, 5, 5)
    C = cell(x)
    address = C.grad_fn.saved_tensors[-1].data_ptr()
    C.sum().backward()
    C = cell(x)
    assert C.grad_fn.saved_tensors[-1].data_ptr() == address


def test_nothing_is_kept_without_grad():
    def fields_alive():
        return sum(type(t) is torch.Tensor and t.numel() >= 11**3 for t in gc.get_objects())

    x = field(11, 11, 11)
    gc.collect()
    gc.disable()  # so that a reference cycle would count
    try:
        before = fields_alive()
        with torch.no_grad():
            C = th.homogenize(x)
        assert C.grad_fn is None
        assert fields_alive() == before
    finally:
        gc.enable()


def test_a_module_works_in_and_after_inference_mode():
    cell, x = th.Homogenizer(), field(6, 6, 6)
    with torch.inference_mode():
        cell(th.density_filter(x * 2, radius=1.7))
    expected = gradient_of(lambda x: th.homogenize(th.density_filter(x, radius=1.7)), x)
    torch.testing.assert_close(gradient_of(lambda x: cell(th.density_filter(x, 1.7)), x), expected)


def test_a_module_saved_before_it_had_a_key_opens():
    state = th.Homogenizer(th.Isotropic(5.0, 0.1)).__getstate__()
    del state["_key"]
    cell = th.Homogenizer.__new__(th.Homogenizer)
    cell.__setstate__(state)
    np.testing.assert_allclose(cell(torch.ones(2, 2, 2)), assembled.isotropic(5, 0.1), atol=1e-6)


def test_copies_of_a_module_keep_the_settings_and_share_no_workspace():
    cell, x = th.Homogenizer(th.Isotropic(5.0, 0.1), cell_size=(1, 2, 3)), field(4, 5, 6)
    C = cell(x)
    file = io.BytesIO()
    torch.save(cell, file)
    file.seek(0)
    for other in (copy.deepcopy(cell), torch.load(file, weights_only=False)):
        assert torch.equal(other(x), C)
        assert not other.report.warm

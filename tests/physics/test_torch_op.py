"""The package among torch's transforms: compile, autocast, torch.func, and copies of modules."""

import copy
import io
import subprocess
import sys

import pytest
import torch
from torch import func
from torch.testing import assert_close

import torch_homo as th
from torch_homo.materials import Anisotropic
from torch_homo.physics.conduction import conductivity
from torch_homo.physics.expansion import thermal_expansion

from support import assembled

WEIGHTS = torch.linspace(-1, 2, 36, dtype=torch.float64).view(6, 6)


def fields(*shape, device="cpu"):
    return (0.2 + 0.8 * torch.rand(shape, dtype=torch.float64)).to(device)


def loss_through(solve, symmetry="reflect3"):
    def loss(rho):
        rho = th.sensitivity_filter(th.symmetrize(rho, symmetry), 1.5, periodic=False)
        C = solve(th.simp(th.density_filter(rho, 1.5)))
        return (C * WEIGHTS.to(C)).sum()

    return loss


def value_and_gradient(loss, rho):
    rho = rho.clone().requires_grad_()
    value = loss(rho)
    value.backward()
    return value.detach(), rho.grad


def assert_same(actual, expected):
    assert_close(actual, expected, rtol=1e-5, atol=1e-8)


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 64)
        self.cell = th.Homogenizer(th.Isotropic(2.0, 0.2), symmetry="reflect6")

    def forward(self, code):
        return loss_through(self.cell, "reflect6")(self.layer(code).sigmoid().view(4, 4, 4))


@pytest.fixture
def compiled():
    yield lambda f, backend="aot_eager", **options: torch.compile(
        f, backend=backend, fullgraph=True, **options
    )
    torch.compiler.reset()


@pytest.mark.parametrize("symmetry", [None, "reflect6"])
def test_grad_and_vmap_in_either_order(symmetry, device):
    batch = fields(3, 4, 4, 4, device=device)
    each = [value_and_gradient(loss_through(th.homogenize, symmetry), rho) for rho in batch]
    values, gradients = map(torch.stack, zip(*each, strict=True))
    loss = loss_through(th.Homogenizer(symmetry=symmetry), symmetry)
    assert_same(func.grad(loss)(batch[0]), gradients[0])
    assert_same(func.vmap(loss, in_dims=2)(batch.movedim(0, 2)), values)
    assert_same(func.vmap(func.grad(loss))(batch), gradients)
    assert_same(func.grad(lambda x: func.vmap(loss)(x).sum())(batch), gradients)
    assert_same(value_and_gradient(lambda x: func.vmap(loss)(x).sum(), batch)[1], gradients)
    nested = func.vmap(func.vmap(func.grad(loss)), in_dims=1)(batch.expand(2, -1, -1, -1, -1))
    assert_same(nested[:, 1], gradients)


def test_jacobians_match_the_assembled_matrix(device):
    batch = fields(2, 3, 2, 4, device=device)
    sensitivities = torch.stack([torch.tensor(assembled.solve(x.cpu())[1]) for x in batch]).to(
        device
    )
    assert_same(
        func.vmap(func.jacrev(th.homogenize))(batch), sensitivities.permute(0, 4, 5, 1, 2, 3)
    )
    cell, weights = th.Homogenizer(), WEIGHTS.to(device)
    pull = func.vjp(cell, batch[0])[1]
    cell(batch[1])  # a later solve leaves the first one's solution alone
    assert_same(pull(weights)[0], (sensitivities[0] * weights).sum((-2, -1)))


def test_vmap_is_one_solve_and_checks_every_cell():
    cell, batch = th.Homogenizer(), fields(5, 3, 3, 3)
    func.vmap(cell)(batch)
    assert cell.report.steps.shape == (5, 6)
    batch[3, 0, 1, 2] = torch.nan
    with pytest.raises(ValueError, match=r"NaN at \[3, 0, 1, 2\]"):
        func.vmap(cell)(batch)


def test_forward_mode_works_but_for_the_sensitivity_filter():
    def linear(x):
        return th.density_filter(th.symmetrize(x, "reflect6"), periodic=False)

    rho, tangent = fields(2, 3, 3, 3)
    assert_close(func.jvp(linear, (rho,), (tangent,))[1], linear(tangent))
    assert_same(func.jacfwd(th.homogenize)(rho), func.jacrev(th.homogenize)(rho))
    with pytest.raises(NotImplementedError, match=r"no forward-mode derivative.*jacrev"):
        func.jacfwd(th.sensitivity_filter)(rho)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_leaves_the_solve_in_float32(half, backend, device, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_BACKEND", backend)
    rho, loss = fields(4, 3, 5, device=device).to(half), loss_through(th.homogenize)
    value, gradient = value_and_gradient(loss, rho.float())
    with torch.autocast(device.type, half):
        assert th.homogenize(rho).dtype == torch.float32
        assert_close(value_and_gradient(loss, rho.float()), (value, gradient))
        assert_close(value_and_gradient(loss, rho), (value, gradient.to(half)))


def test_a_model_is_copied_cast_saved_and_called_functionally():
    model, code = Model(), torch.randn(2)
    value, file = model(code), io.BytesIO()
    torch.save(model, file)
    file.seek(0)
    loaded = Model()
    loaded.load_state_dict(model.state_dict())
    assert list(model.state_dict()) == ["layer.weight", "layer.bias"]
    for other in (copy.deepcopy(model), torch.load(file, weights_only=False), loaded):
        assert torch.equal(other(code), value)
        assert not other.cell.report.warm
    model.to("cpu")(code)
    assert model.cell.report.warm
    assert model.double().cell._cell_solver.plan is None  # the float32 workspace is freed
    code = code.double()
    model(code).backward()
    assert_close(model(code).float(), value, rtol=1e-3, atol=0)
    parameters = dict(model.named_parameters())
    gradients = func.grad(lambda p: func.functional_call(model, p, code))(parameters)
    assert_same(gradients, {name: p.grad for name, p in parameters.items()})


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_loop_is_one_graph_and_starts_warm(backend, compiled, device):
    from torch_homo.physics import _compile

    cell = th.Homogenizer(symmetry="reflect3")
    loss, batch = compiled(loss_through(cell), backend), fields(2, 4, 5, 3, device=device)
    total = sum(loss(rho) for rho in batch.requires_grad_())  # two solves before one backward
    assert cell.report.warm
    total.backward()
    expected = value_and_gradient(loss_through(th.homogenize), batch.detach())
    assert_same((total, batch.grad), expected)
    assert not _compile._kept
    with pytest.raises(ValueError, match="NaN"):
        loss(batch[0] * torch.nan)


@pytest.mark.slow
def test_compiled_calls_follow_their_settings_and_shapes(compiled):
    def solve(x, young, solver):
        material = th.Isotropic(young, 0.2)
        return th.homogenize(x, material, cell_size=(1, 2, 1.5), solver=solver).square().sum()

    fast = compiled(solve)
    for shape, *settings in [((3, 4, 5), 2.0, None), ((4, 3, 2), 3.0, th.Solver.paper())]:
        rho = fields(*shape)
        with torch.autograd.graph.saved_tensors_hooks(torch.clone, lambda tensor: tensor):
            actual = value_and_gradient(lambda x, s=settings: fast(x, *s), rho)
        assert_same(actual, value_and_gradient(lambda x, s=settings: solve(x, *s), rho))


def every_physics(weights, constants):
    young, poisson, k, alpha = constants
    materials = [th.Isotropic(young, poisson), Anisotropic(young * th.Isotropic().matrix())]
    expansion = thermal_expansion(weights, materials, [alpha, 1.0])
    return expansion.sum() + conductivity(weights, [k, 1.0]).sum()


def test_transforms_reach_the_constants_of_every_physics():
    batch, constants = fields(2, 2, 3, 2, 3), torch.tensor([2, 0.2, 3, 4], dtype=torch.float64)
    both = func.grad(every_physics, (0, 1))
    by_weights, by_constants = func.vmap(both, (0, None))(batch, constants)
    for weights, *found in zip(batch, by_weights, by_constants, strict=True):
        leaves = weights.clone().requires_grad_(), constants.clone().requires_grad_()
        assert_same(found, torch.autograd.grad(every_physics(*leaves), leaves))
    for one in (lambda c: th.homogenize(batch, th.Isotropic(c)), lambda c: conductivity(batch, c)):
        with pytest.raises(NotImplementedError, match="vmap cannot map over a material"):
            func.vmap(one)(constants)
        assert_same(func.jacfwd(one)(constants[0]), func.jacrev(one)(constants[0]))


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_compiled_graph_reaches_them_too(backend, compiled):
    constants = torch.tensor([2, 0.2, 3, 4], dtype=torch.float64, requires_grad=True)
    leaves, fast = (
        (fields(2, 3, 2, 3).requires_grad_(), constants),
        compiled(every_physics, backend),
    )
    assert_same(*(torch.autograd.grad(f(*leaves), leaves) for f in (fast, every_physics)))
    with pytest.raises(ValueError, match="not finite and positive definite"):
        fast(leaves[0], (3 * constants).detach().requires_grad_())


def test_local_fields_break_the_graph_and_are_not_traced():
    def stress(x):
        return th.local_fields(2 * x, [1, 0, 0, 0, 0, 0]).stress + th.yield_strength(x, "worst")

    rho = fields(3, 4, 2)
    assert_close(torch.compile(stress, backend="eager")(rho), stress(rho))


@pytest.mark.slow
def test_copies_of_a_compiled_module_keep_their_own_state(compiled):
    rho, first = fields(3, 3, 3), th.Homogenizer()
    call = compiled(lambda cell, x: cell(x))
    C = call(first, rho)
    second = copy.deepcopy(first)
    second.material = th.Isotropic(2.0)
    assert_same(call(second, rho), 2 * C)
    assert not second.report.warm


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["eager", "inductor"])
def test_compile_around_torch_func_and_autocast(backend, compiled):
    each = func.vmap(func.grad(loss_through(th.Homogenizer(symmetry="reflect6"), "reflect6")))
    batch = fields(2, 4, 4, 4)
    assert_same(compiled(each, backend)(batch), each(batch))
    model, code = Model(), torch.randn(2)
    with torch.autocast("cpu"):
        assert_close(compiled(model, backend)(code), model(code), rtol=2e-2, atol=0)


def test_an_eager_step_imports_neither_the_compiler_nor_sympy():
    script = (
        "import sys, torch, torch_homo as th\n"
        "rho = torch.rand(4, 4, 4, requires_grad=True)\n"
        "rho = th.density_filter(th.sensitivity_filter(th.symmetrize(rho, 'reflect6')))\n"
        "th.homogenize(th.simp(rho), symmetry='reflect6').sum().backward()\n"
        "print({'sympy', 'torch._dynamo'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"

"""C against other solvers, closed forms and an assembled matrix."""

import itertools

import numpy as np
import pytest
import torch

import torch_homo as th

from support import assembled, cells
from support.references import REFERENCES, error

PROMISED = {torch.float32: 2e-4, torch.float64: 1e-7}
NAMES = [pytest.param(n, marks=pytest.mark.slow) if n == "gyroid128" else n for n in REFERENCES]


@pytest.mark.parametrize("name", NAMES)
def test_reference_cells(name, dtype, device):
    make, expected = REFERENCES[name]
    C = th.homogenize(make().to(device, dtype))
    assert (C.dtype, C.device.type) == (dtype, device.type)
    assert error(C, expected) < PROMISED[dtype]


@pytest.mark.parametrize("shape", [(1, 1, 1), (8, 8, 8), (5, 1, 19)])
@pytest.mark.parametrize("poisson", [0.3, 0.0, -0.7, 0.49])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_uniform_cell_is_its_material(shape, poisson, tol, dtype, device):
    field = torch.full(shape, 0.7, dtype=dtype, device=device)
    C = th.homogenize(field, th.Isotropic(3.0, poisson), cell_size=(1, 2, 3), tol=tol)
    assert error(C, assembled.isotropic(0.7 * 3.0, poisson)) < 10 * torch.finfo(dtype).eps


@pytest.mark.parametrize("axis", range(3))
@pytest.mark.parametrize(
    "layers",
    [[1, 0.1], [1, 1, 0.3, 1e-3, 2, 0.5, 0.5], [1] * 9 + [1e-9] * 3],
    ids=["2", "7", "1e9"],
)
def test_laminates(axis, layers, dtype, device):
    field = torch.tensor(layers, dtype=dtype, device=device).expand(6, 5, -1).movedim(2, axis)
    assert error(th.homogenize(field), assembled.laminate(layers, axis)) < PROMISED[dtype]


@pytest.mark.parametrize(
    ("shape", "cell_size", "poisson"),
    [
        ((7, 7, 7), None, 0.3),
        ((5, 8, 11), None, 0.2),
        ((1, 9, 10), None, 0.3),
        ((13, 1, 6), (1, 1, 1), 0.3),
        ((6, 7, 1), None, -0.4),
        ((1, 1, 9), None, 0.3),
        ((2, 2, 2), None, 0.45),
        ((3, 2, 37), None, 0.3),
        ((6, 5, 7), (1.0, 2.5, 0.4), 0.3),
        ((8, 8, 8), (20, 1, 1), 0.3),
    ],
)
def test_value_and_gradient_match_an_assembled_solve(shape, cell_size, poisson, device):
    scale = 1e-3 + torch.rand(shape, dtype=torch.float64) ** 3
    weights = torch.randn(6, 6, dtype=torch.float64)
    expected, sensitivities = assembled.solve(scale, 2.0, poisson, cell_size)
    field = scale.to(device).requires_grad_()
    C = th.homogenize(field, th.Isotropic(2.0, poisson), cell_size=cell_size)
    (gradient,) = torch.autograd.grad(C, field, weights.to(device))
    expected_gradient = (sensitivities * weights.numpy()).sum((-2, -1))
    assert error(C, expected) < 1e-10
    assert (
        np.abs(gradient.cpu().numpy() - expected_gradient).max()
        < 1e-6 * np.abs(expected_gradient).max()
    )


@pytest.mark.parametrize("stiff", ["frame", "inclusion"])
def test_contrast_of_1e9(stiff, dtype, device):
    solid = cells.gyroid(10) if stiff == "frame" else cells.ball(10, 0.35)
    scale = solid.double() + 1e-9
    assert (
        error(th.homogenize(scale.to(device, dtype)), assembled.solve(scale)[0]) < PROMISED[dtype]
    )


def rotated(C, matrix):
    """C after the orthogonal map ``matrix`` of space."""
    index = torch.tensor([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
    tensor = C[index[:, :, None, None], index]
    turned = torch.einsum("ia,jb,kc,ld,abcd->ijkl", *[matrix] * 4, tensor)
    rows, columns = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
    return turned[rows, columns][:, rows, columns]


def test_shifts_mirrors_and_permutations(device):
    scale = (torch.rand(6, 7, 9, dtype=torch.float64) < 0.7).double().to(device)
    size, identity = torch.tensor([1.0, 1.5, 1.2]), torch.eye(3, dtype=torch.float64)
    C = th.homogenize(scale, cell_size=size).cpu()
    assert error(th.homogenize(scale.roll((1, 3, 5), (0, 1, 2)), cell_size=size), C) < 1e-7
    for axis in range(3):
        mirror = identity - 2 * torch.outer(identity[axis], identity[axis])
        assert error(th.homogenize(scale.flip(axis), cell_size=size), rotated(C, mirror)) < 1e-7
        assert error(C, rotated(C, mirror)) > 1e-3
    for order in map(list, itertools.permutations(range(3))):
        permuted = th.homogenize(scale.permute(order), cell_size=size[order])
        assert error(permuted, rotated(C, identity[order])) < 1e-7


def test_tiling_a_cell_changes_nothing(device):
    scale = torch.rand(5, 4, 3, dtype=torch.float64, device=device)
    assert error(th.homogenize(scale.repeat(3, 2, 7)), th.homogenize(scale).cpu()) < 1e-7


@pytest.mark.parametrize("seed", range(8))
def test_stiffness_lies_between_reuss_and_voigt_and_grows_with_material(seed, device):
    random = np.random.default_rng(seed)
    scale = 10 ** random.uniform(-3, 0, random.integers(1, 14, 3))
    material = th.Isotropic(1.0, random.uniform(-0.5, 0.45))
    more = scale + random.random(scale.shape) * (random.random(scale.shape) < 0.1)
    C, stiffer = th.homogenize(torch.tensor(np.stack([scale, more]), device=device), material).cpu()
    D = torch.from_numpy(assembled.isotropic(1.0, material.poisson))
    assert torch.equal(C, C.T)
    for gap in (C - D / np.mean(1 / scale), D * scale.mean() - C, stiffer - C):
        assert torch.linalg.eigvalsh(gap).min() > -1e-7


@pytest.mark.parametrize("tol", [None, 1e-3])
def test_an_empty_cell_has_no_stiffness(tol, dtype, device):
    field = torch.zeros(6, 7, 8, dtype=dtype, device=device, requires_grad=True)
    C = th.homogenize(field, tol=tol)
    C.sum().backward()
    assert not C.any()
    assert not field.grad.any()


@pytest.mark.parametrize(
    "island", [cells.ball(15, 0.4), cells.ball(9, 0.05)], ids=["ball", "voxel"]
)
def test_a_floating_island_has_no_stiffness_and_the_report_says_so(island, dtype, device):
    cell = th.Homogenizer()
    assert not cell(island.to(device, dtype)).any()
    assert "zero stiffness in xx, yy, zz, yz, xz, xy" in str(cell.report)


def test_a_floating_island_adds_nothing(dtype, device):
    frame = cells.strut_grid(40) | cells.ball(40, 0.25)
    assert error(th.homogenize(frame.to(device, dtype)), REFERENCES["grid40"][1]) < PROMISED[dtype]


@pytest.mark.parametrize("axis", range(3))
def test_a_slab_is_stiff_in_its_plane_alone(axis, dtype, device):
    layers = [0, 1, 1, 1, 0, 0, 0, 0, 0]
    field = torch.tensor(layers, dtype=dtype, device=device).expand(8, 7, -1).movedim(2, axis)
    C, expected = th.homogenize(field).cpu().numpy(), assembled.laminate(layers, axis)
    np.testing.assert_allclose(C, expected, rtol=PROMISED[dtype], atol=1e-12)
    assert not C[np.diag(expected) == 0].any()


@pytest.mark.parametrize(
    ("young", "factor"), [(2.1e11, 1), (1, 2.1e11), (1e-20, 1e30), (1e25, 1e-30)]
)
def test_units_do_not_matter(young, factor, device):
    make, expected = REFERENCES["random12"]
    field = (make().to(device) * float(factor)).requires_grad_()
    C = th.homogenize(field, th.Isotropic(young))
    assert error(C, young * factor * expected) < 2e-4
    C[0, 0].backward()  # C is homogeneous of degree 1
    assert (field.grad.double() * field).sum().item() == pytest.approx(C[0, 0].item(), rel=1e-5)


def test_every_kind_of_array_gives_the_same_answer():
    solid = cells.random_voxels(9, 0.6)
    expected, array = th.homogenize(solid.float()), solid.numpy()
    frozen = array.astype(np.float32)
    frozen.flags.writeable = False
    for field in (
        solid,
        solid.half(),
        solid.long(),
        solid.float().permute(2, 0, 1).contiguous().permute(1, 2, 0),
        solid.float().repeat_interleave(2, 2)[:, :, ::2],
        array,
        array.astype(np.uint16),
        array.astype(">f4"),
        np.asfortranarray(array, np.float32),
        array[::-1].astype(np.float32)[::-1],
        frozen,
    ):
        assert torch.equal(th.homogenize(field), expected)
    assert torch.equal(th.homogenize(array.astype(">f8")), th.homogenize(solid.double()))


def test_cells_of_a_batch_are_independent(device):
    batch = torch.rand(2, 3, 6, 5, 7, dtype=torch.float64, device=device)
    batch[0, 1], batch[1, 0] = 0, 1
    batch[1, 1] *= 1e12
    cell = th.Homogenizer()
    C = cell(batch)
    assert cell.report.steps.shape == (2, 3, 6)
    for index in np.ndindex(2, 3):
        alone = th.homogenize(batch[index])
        torch.testing.assert_close(C[index], alone, rtol=0, atol=1e-9 * alone.max().item())


def test_a_batch_larger_than_one_group(device):
    batch = torch.rand(1, 16, 16, 16, device=device) * torch.arange(1, 30, device=device).view(
        -1, 1, 1, 1
    )
    C = th.homogenize(batch)
    assert max(error(C[n], (n + 1) * C[0].cpu()) for n in range(29)) < 1e-4

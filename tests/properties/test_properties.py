"""Elastic properties of C, and the objectives that are built from them."""

import itertools
import math

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo import properties

from support import assembled
from support.references import RANDOM12, cubic


def test_an_isotropic_material_gives_back_its_constants():
    C = torch.tensor(assembled.isotropic(7.0, 0.2)).expand(2, 6, 6)
    assert th.bulk_modulus(C).tolist() == pytest.approx([7 / 1.8] * 2)
    assert th.shear_modulus(C).tolist() == pytest.approx([7 / 2.4] * 2)
    assert th.poisson_ratio(C).tolist() == pytest.approx([0.2] * 2)
    torch.testing.assert_close(th.Isotropic(7.0, 0.2).matrix(), C[0])


@pytest.mark.parametrize("c44", [0.4, 0.0])
def test_poisson_ratio_of_a_cubic_cell(c44):
    assert th.poisson_ratio(cubic(1.0, -0.3, c44)).item() == pytest.approx(-0.3 / 0.7)


def test_poisson_ratio_of_an_anisotropic_cell():
    S = np.linalg.inv(RANDOM12)
    ratios = [-S[i, j] / S[i, i] for i in range(3) for j in range(3) if i != j]
    assert th.poisson_ratio(RANDOM12).item() == pytest.approx(np.mean(ratios))
    assert torch.autograd.gradcheck(th.poisson_ratio, torch.tensor(RANDOM12, requires_grad=True))


def test_a_slab_has_no_poisson_ratio():
    assert th.poisson_ratio(assembled.laminate([0, 1], axis=2)).isnan()


def test_hashin_shtrikman_bound():
    bounds = [th.hashin_shtrikman_bulk(volume) for volume in (0.1, 0.2, 0.3)]
    assert bounds == pytest.approx([0.033841, 0.072464, 0.116959], abs=1e-6)


VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
PAIRS = np.array([[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]])


def rotated(C, R):
    """C in the axes that are the rows of R, through the fourth-order tensor."""
    full = np.asarray(C)[VOIGT[:, :, None, None], VOIGT]
    full = np.einsum("ai,bj,ck,dl,ijkl->abcd", R, R, R, R, full, optimize=True)
    return full[PAIRS[0][:, None], PAIRS[1][:, None], PAIRS[0], PAIRS[1]]


def rotation(seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0]


def random_stiffness(seed):
    root = np.random.default_rng(seed).normal(size=(6, 9))
    return root @ root.T


@pytest.mark.parametrize("seed", range(3))
def test_constants_by_direction_are_those_of_the_rotated_compliance(seed):
    C, R = random_stiffness(seed), rotation(seed)
    S = np.linalg.inv(rotated(C, R))
    assert properties.young_modulus(C, 3 * R).numpy() == pytest.approx(1 / S.diagonal()[:3])
    assert th.shear_modulus(C, R[0], R[2]).item() == pytest.approx(1 / S[4, 4])
    assert th.poisson_ratio(C, R[1], R[2]).item() == pytest.approx(-S[1, 2] / S[1, 1])
    assert th.poisson_ratio(C, R[0]).item() == pytest.approx(-S[0, 1:3].mean() / S[0, 0])


def test_engineering_constants():
    C = random_stiffness(0)
    S = np.linalg.inv(C)
    expected = dict(
        zip(["E_x", "E_y", "E_z", "G_yz", "G_xz", "G_xy"], 1 / S.diagonal(), strict=True)
    )
    for (i, axial), (j, lateral) in itertools.permutations(enumerate("xyz"), 2):
        expected[f"nu_{axial}{lateral}"] = -S[i, j] / S[i, i]
    constants = properties.engineering_constants(C)
    assert {name: value.item() for name, value in constants.items()} == pytest.approx(expected)
    assert properties.young_modulus(C, "y").item() == pytest.approx(expected["E_y"])
    assert properties.young_modulus(C).item() == pytest.approx(np.mean(1 / S.diagonal()[:3]))


@pytest.mark.parametrize("R", [np.eye(3), rotation(1)], ids=["aligned", "oblique"])
def test_a_plate_is_stiff_in_its_plane_alone(R, dtype):
    C = torch.tensor(rotated(assembled.laminate([0, 1], axis=2), R.T), dtype=dtype)
    x, y, z = R
    moduli = properties.young_modulus(C, np.array([x, x + y, z, x + 0.05 * z]))
    assert moduli.dtype == dtype
    assert moduli.tolist() == [pytest.approx(0.5, rel=1e-4)] * 2 + [0, 0]
    assert th.shear_modulus(C, x, y).item() == pytest.approx(0.5 / 2.6, rel=1e-4)
    assert th.shear_modulus(C, x, z) == 0
    assert th.poisson_ratio(C, x, y).item() == pytest.approx(0.3, rel=1e-4)
    assert th.poisson_ratio(C, x, z).isnan()
    assert th.poisson_ratio(C).isnan()
    assert properties.universal_anisotropy(C) == math.inf


def test_a_solved_diagonal_plate_has_no_stiffness_across_its_plane(dtype):
    i, j = np.indices((12, 12))
    C = th.homogenize(torch.tensor((i - j) % 12 < 3, dtype=dtype)[..., None])
    assert C.diagonal()[:3].min() > 0.01
    assert properties.young_modulus(C, "x") == 0
    assert properties.young_modulus(C, "z").item() == pytest.approx(0.25, rel=1e-3)
    assert properties.young_modulus(C, (1, 1, 0)).item() == pytest.approx(0.25, rel=1e-3)
    assert th.poisson_ratio(C).isnan()


def test_a_solved_diagonal_strut_is_stiff_along_itself_alone(dtype):
    i, j, k = np.indices((16, 16, 16))
    C = th.homogenize(torch.tensor(((i - j) % 16 < 3) & ((j - k) % 16 < 3), dtype=dtype))
    moduli = properties.young_modulus(C, [(1, 1, 1), (1, 1, 0), (1, 0, 0)])
    assert moduli.tolist() == [pytest.approx(9 * C[0, 0].item(), rel=1e-3), 0, 0]


def test_a_very_soft_direction_is_not_taken_for_zero(dtype):
    C = assembled.laminate([1e-9, 1], axis=0)
    modulus = properties.young_modulus(torch.tensor(C, dtype=dtype), "x")
    assert modulus.item() == pytest.approx(1 / np.linalg.inv(C)[0, 0], rel=1e-5, abs=0)


def test_an_empty_cell_gives_zero_and_an_invalid_stiffness_gives_nan():
    skewed = RANDOM12 + np.triu(np.ones((6, 6)), 1)
    bad = [cubic(1, -0.7, 1), cubic(1, 0.3, -1), skewed, np.full((6, 6), np.nan)]
    batch = np.stack([RANDOM12, np.zeros((6, 6)), *bad])
    moduli = properties.young_modulus(batch, "x")
    assert moduli[:2].tolist() == [pytest.approx(1 / np.linalg.inv(RANDOM12)[0, 0]), 0]
    assert moduli[2:].isnan().all()
    assert properties.universal_anisotropy(batch)[1:].isnan().all()


def test_anisotropy():
    C, zener = cubic(168.0, 121.0, 75.0), 2 * 75 / 47
    assert properties.zener_ratio(C).item() == pytest.approx(zener)
    index = properties.universal_anisotropy(rotated(C, rotation(0)))
    assert index.item() == pytest.approx(1.2 * (zener**0.5 - zener**-0.5) ** 2)
    assert properties.universal_anisotropy(assembled.isotropic()).item() == pytest.approx(0)
    C = random_stiffness(2)
    unrotated = properties.universal_anisotropy(C).item()
    assert properties.universal_anisotropy(rotated(C, rotation(0))).item() == pytest.approx(
        unrotated
    )


@pytest.mark.parametrize(
    "measure",
    [
        lambda C: properties.young_modulus(C, (1, 2, 3)),
        lambda C: th.shear_modulus(C, (1, 1, 0), "z"),
        lambda C: th.poisson_ratio(C, (1, 1, 0), (1, -1, 1)),
        lambda C: properties.engineering_constants(C)["nu_zx"],
        properties.zener_ratio,
        properties.universal_anisotropy,
    ],
)
def test_measures_are_batched_and_differentiable(measure):
    batch = torch.tensor(np.stack([cubic(2.0, 0.5, 1.0), RANDOM12]), requires_grad=True)
    torch.testing.assert_close(measure(batch), torch.stack([measure(C) for C in batch]))
    torch.testing.assert_close(measure(batch), torch.func.vmap(measure)(batch))
    assert torch.autograd.gradcheck(measure, batch, fast_mode=True)


def test_a_singular_matrix_has_a_finite_gradient():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    C = scale * torch.tensor(assembled.laminate([0, 1], axis=2))
    properties.young_modulus(C, np.eye(3)).sum().backward()
    assert scale.grad.item() == pytest.approx(1.0)


@pytest.mark.parametrize(
    ("directions", "cause"),
    [
        (["w"], "'x', 'y', 'z'"),
        ([(1, 0)], "shape"),
        ([(0, 0, 0)], "not zero"),
        ([np.eye(3)], "broadcast"),
        (["x", (1, 1, 0)], "45 degrees"),
    ],
)
def test_the_error_names_an_invalid_direction(directions, cause):
    with pytest.raises(ValueError, match=cause):
        th.poisson_ratio(np.stack([RANDOM12] * 2), *directions)


def test_bounds_follow_the_two_phase_formulas():
    material, volume = th.Isotropic(7.0, 0.2), torch.tensor([0, 0.3, 1], dtype=torch.float64)
    K, G, f = 7 / 1.8, 7 / 2.4, 0.3
    bulk = K + (1 - f) / (-1 / K + 3 * f / (3 * K + 4 * G))
    shear = G + (1 - f) / (-1 / G + 6 * f * (K + 2 * G) / (5 * G * (3 * K + 4 * G)))
    young = 9 * bulk * shear / (3 * bulk + shear)
    assert properties.hashin_shtrikman_bounds(f, material) == pytest.approx((bulk, shear, young))
    assert properties.voigt_bounds(f, material) == pytest.approx((f * K, f * G, f * 7))
    bounds = properties.hashin_shtrikman_bounds(volume.requires_grad_(), material)
    assert bounds.young.tolist() == pytest.approx([0, young, 7])
    assert torch.autograd.grad(bounds.young.sum(), volume)[0].min() > 0
    with pytest.raises(ValueError, match="solid fraction"):
        properties.voigt_bounds(torch.tensor([30.0]))


def test_conversions():
    xx, yz, xz, xy = 0, 3, 4, 5
    paper, abaqus, mandel = (
        th.convert_stiffness(RANDOM12, f) for f in ("paper", "abaqus", "mandel")
    )
    assert paper[0, 3:].tolist() == RANDOM12[xx, [xy, yz, xz]].tolist()
    assert abaqus[3:, 3].tolist() == RANDOM12[[xy, xz, yz], xy].tolist()
    engineering = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6])
    strain = engineering / np.sqrt([1, 1, 1, 2, 2, 2])
    assert strain @ mandel.numpy() @ strain == pytest.approx(engineering @ RANDOM12 @ engineering)


def test_poisson_objectives():
    C = torch.tensor(cubic(2.0, -0.5, 1.0))
    assert th.relaxed_poisson_objective(C, 2).item() == pytest.approx(-1.5 - 0.64 * 6)
    assert th.log_poisson_objective(C, young=1.5).item() == pytest.approx(math.log(0.85) - 2)


def test_the_stopping_rule_needs_three_small_changes_in_a_row_and_twelve_steps():
    assert not th.has_converged([-1.0] * 11)
    assert th.has_converged([-1.0] * 12)
    assert not th.has_converged([-1.0] * 12 + [-1.001] * 3)
    assert th.has_converged([-1.0] * 12 + [-1.001, -1.0014, -1.0018, -1.0022])


def test_voigt_reuss_hill_of_a_cubic_crystal_match_the_closed_forms():
    c11, c12, c44 = 168.4, 121.4, 75.4
    C = torch.block_diag(c12 + (c11 - c12) * torch.eye(3), c44 * torch.eye(3)).double()
    means, bulk = th.voigt_reuss_hill(torch.stack([C, 2 * C])), (c11 + 2 * c12) / 3
    voigt, reuss = (c11 - c12 + 3 * c44) / 5, 5 / (4 / (c11 - c12) + 3 / c44)
    for name, shear in (("voigt", voigt), ("reuss", reuss), ("hill", (voigt + reuss) / 2)):
        expected = np.outer([bulk, shear, 9 * bulk * shear / (3 * bulk + shear)], [1, 2])
        np.testing.assert_allclose(torch.stack(means[name]), expected, rtol=1e-6)


def test_voigt_reuss_hill_bracket_any_stiffness_and_take_a_singular_one():
    root = torch.randn(20, 6, 6, dtype=torch.float64)
    C = (root @ root.mT + torch.eye(6)).requires_grad_()
    means = {name: torch.stack(each) for name, each in th.voigt_reuss_hill(C).items()}
    assert ((means["reuss"] < means["hill"]) & (means["hill"] < means["voigt"])).all()
    assert torch.autograd.gradcheck(lambda C: th.voigt_reuss_hill(C)["hill"].young, C[:1])
    fluid = th.voigt_reuss_hill(th.Fluid(2.0).matrix())["reuss"]
    assert [each.item() for each in fluid] == pytest.approx([2, 0, 0])
    rods = th.voigt_reuss_hill(torch.diag(torch.tensor([9.0, 0, 0, 0, 0, 0])))
    assert (rods["voigt"].bulk, rods["reuss"].bulk, rods["hill"].bulk) == (1, 0, 0.5)

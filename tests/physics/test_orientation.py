"""Materials that are rotated in each grain or voxel."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_homo as th
from torch_homo.materials import conductivity_constants, stiffness_constants
from torch_homo.physics._deviations import oriented

from support import assembled, cells
from support.phase_cases import COPPER, ORTHOTROPIC, assert_same, leaf, random_definite, results

VOIGT = torch.tensor([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
ROWS, COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def rotated(matrix, R):
    """A stiffness, as a tensor of fourth order, or a conductivity, under each rotation."""
    if len(matrix) == 3:
        return R @ matrix @ R.mT
    tensor = matrix[VOIGT[:, :, None, None], VOIGT]
    tensor = torch.einsum("nia,njb,nkc,nld,abcd->nijkl", R, R, R, R, tensor)
    return tensor[:, ROWS, COLUMNS][:, :, ROWS, COLUMNS]


def from_vectors(vectors):
    """Rotations that autograd can differentiate, from rotation vectors."""
    return torch.linalg.matrix_exp(
        torch.linalg.cross(torch.eye(3).double()[None], vectors[:, None])
    )


def by_grain(scale, grains):
    return torch.stack([scale * (grains == grain) for grain in range(grains.max() + 1)])


@pytest.mark.parametrize("size", [6, 3], ids=["stiffness", "conductivity"])
@pytest.mark.parametrize("shape", [(3, 4, 4), (24, 2, 1)], ids=["plain", "turned"])
def test_value_and_every_gradient_match_the_assembled_matrix(size, shape, device):
    scale, grains = leaf(torch.rand(shape) + 0.1), torch.randint(5, shape)
    matrix, vectors = leaf(random_definite(size)), leaf(torch.randn(5, 3))
    R, symmetric = from_vectors(vectors), (matrix + matrix.T) / 2
    solve = th.homogenize if size == 6 else th.conductivity
    material = th.Anisotropic(matrix) if size == 6 else matrix
    found = solve(scale.to(device), material, orientation=th.Orientation(matrices=R, grains=grains))
    exact = assembled.phases(by_grain(scale, grains), rotated(symmetric, R))[0]
    assert_same(*(results(each, scale, matrix, vectors) for each in (found, exact)))


@pytest.mark.parametrize("material", [th.Orthotropic(**ORTHOTROPIC), th.Isotropic(2, 0.2)])
def test_expansion_turns_with_the_grains(material):
    scale, grains = leaf(torch.rand(3, 4, 3) + 0.1), torch.randint(4, (3, 4, 3))
    vectors, alpha = leaf(torch.randn(4, 3)), leaf(1e-6 * random_definite(3))
    R = from_vectors(vectors)
    orientation = th.Orientation(matrices=R, grains=grains)
    found = th.thermal_expansion(scale, material, alpha, orientation=orientation)
    tensors = rotated(material.matrix(), R), rotated((alpha + alpha.T) / 2, R)
    exact = assembled.phases(by_grain(scale, grains), *tensors)[3]
    assert_same(*(results(each, scale, alpha, vectors) for each in (found, exact)))


def test_a_batch_of_composites_with_a_rotation_in_each_voxel():
    materials = [th.Isotropic(1, 0.49), th.Orthotropic(**ORTHOTROPIC), None]
    weights, quaternions = torch.rand(2, 3, 3, 2, 3).double(), torch.randn(2, 3, 2, 3, 4).double()
    orientation, strain = th.Orientation(quaternions=quaternions), np.arange(6.0)
    cell = th.Homogenizer(materials)
    found = cell(weights, orientation)
    stress = th.local_fields(weights, strain, materials, orientation=orientation).stress
    np.testing.assert_allclose(stress.mean((2, 3, 4)), found.numpy() @ strain, atol=1e-5)
    for own, turns, C in zip(weights, quaternions, found, strict=True):
        R = torch.from_numpy(Rotation.from_quat(turns.view(-1, 4).roll(-1, 1)).as_matrix())
        phases = [materials[0], *map(th.Anisotropic, rotated(materials[1].matrix(), R))]
        fields = torch.cat([own[:1], by_grain(own[1], torch.arange(18).view(3, 2, 3))])
        assert_same([C], [th.homogenize(fields, phases)])
    assert cell(weights, orientation).allclose(found)
    assert cell.report.warm


def test_the_three_forms_agree_with_scipy():
    turns = Rotation.random(7, random_state=0)
    for given in (
        {"bunge": turns.as_euler("ZXZ")},
        {"bunge": turns.as_euler("ZXZ", degrees=True), "degrees": True},
        {"quaternions": -3 * np.roll(turns.as_quat(), 1, 1)},
        {"matrices": turns.as_matrix().round(4)},
    ):
        found = th.Orientation(**given).rotations()
        np.testing.assert_allclose(found, turns.as_matrix(), atol=1e-4)
        np.testing.assert_allclose(found.det(), 1, atol=1e-7)


def test_a_quarter_turn_about_z_lays_the_fibre_along_y():
    orientation = th.Orientation(bunge=[90, 0, 0], degrees=True)
    C = th.homogenize(torch.ones(2, 2, 2), th.Orthotropic(**ORTHOTROPIC), orientation=orientation)
    assert th.young_modulus(C, "y") == pytest.approx(ORTHOTROPIC["young_x"], rel=1e-5)


def test_the_fields_do_not_grow_with_the_grains():
    grains = torch.arange(512).view(8, 8, 8)
    orientation = th.Orientation(quaternions=torch.randn(512, 4), grains=grains)
    for constants, fields in (
        (stiffness_constants(COPPER), 1 + 9),
        (stiffness_constants(th.Anisotropic(random_definite(6))), 1 + 19),
        (conductivity_constants(np.diag([5.0, 1, 1])), 1 + 5),
    ):
        assert oriented(torch.ones(8, 8, 8), constants, orientation, None)[0].shape[0] == fields


def test_a_copper_polycrystal_lies_between_its_hashin_shtrikman_bounds():
    grains = torch.arange(512).view(8, 8, 8).kron(torch.ones(4, 4, 4, dtype=torch.long))
    cell = th.Homogenizer(COPPER)
    C = cell(torch.ones(32, 32, 32), th.Orientation(quaternions=torch.randn(512, 4), grains=grains))
    moduli = th.voigt_reuss_hill(C)["hill"]
    assert moduli.bulk == pytest.approx((168.4 + 2 * 121.4) / 3, rel=1e-5)
    assert 46.0 < moduli.shear < 49.5
    assert cell.report.iterations <= 5


def test_a_mostly_void_lattice_of_grains_is_solved_packed():
    solid, grains = cells.strut_grid(48, 0.06), torch.randint(2, (48, 48, 48))
    R, cell = from_vectors(torch.randn(2, 3).double()), th.Homogenizer(COPPER)
    C = cell(solid, th.Orientation(matrices=R, grains=grains))
    phases = list(map(th.Anisotropic, rotated(COPPER.matrix(), R)))
    np.testing.assert_allclose(
        C.diag(), th.homogenize(by_grain(solid, grains), phases).diag(), 3e-4
    )
    assert cell.report.levels[1] == (24, 24, 24)


def test_a_failed_cell_gives_the_rotations_no_nan():
    scale, angles = torch.ones(2, 3, 3, 3), leaf(torch.rand(3, 3, 3, 3))
    scale[1, 0, 0, 0] = torch.nan
    C = th.homogenize(scale, COPPER, orientation=th.Orientation(bunge=angles), on_failure="nan")
    C[:, 0, 0].nansum().backward()
    assert C[1].isnan().all()
    assert angles.grad.isfinite().all()
    assert angles.grad.any()


def test_a_compiled_function_gives_the_same():
    def modulus(angles):
        orientation = th.Orientation(bunge=angles)
        return th.homogenize(torch.ones(3, 3, 3), COPPER, orientation=orientation)[0, 0]

    angles = torch.rand(3, 3, 3, 3)
    assert torch.compile(modulus, backend="eager")(angles) == modulus(angles)


GRAINS = np.arange(8).reshape(2, 2, 2)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "exactly one of"),
        ({"bunge": [0, 0, 0], "quaternions": [1, 0, 0, 0]}, "exactly one of"),
        ({"quaternions": [1, 0, 0, 0], "degrees": True}, "the unit of bunge"),
        ({"bunge": [0, 45, 0]}, "pass degrees=True"),
        ({"bunge": [0, np.nan, 0]}, "NaN"),
        ({"bunge": "cube"}, "array .* of numbers"),
        ({"quaternions": [0, 0, 0, 0]}, "zero"),
        ({"quaternions": [1, 0, 0]}, r"\[\.\.\., 4\]"),
        ({"matrices": 2 * np.eye(3)}, "must be rotations"),
        ({"bunge": np.zeros((2, 3))}, "together with grains=labels"),
        ({"bunge": np.zeros((2, 2, 3, 3))}, "laid out as"),
        ({"bunge": np.zeros((8, 3)), "grains": GRAINS + 1}, "from 1 to 8.*rows 0 to 7"),
        ({"bunge": np.zeros((8, 3)), "grains": GRAINS - 1}, "from -1"),
        ({"bunge": np.zeros((8, 3)), "grains": GRAINS / 2}, "must be integers"),
        ({"bunge": np.zeros((2, 2, 2, 3)), "grains": GRAINS}, "one row for each grain"),
    ],
)
def test_a_bad_orientation_is_refused(given, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        th.homogenize(torch.ones(2, 2, 2), COPPER, orientation=th.Orientation(**given))


def test_a_bad_call_is_refused():
    scale, orientation = torch.ones(2, 2, 2), th.Orientation(bunge=[0.1, 0.2, 0.3])
    with pytest.raises(TypeError, match=r"must be an Orientation\(matrices"):
        th.homogenize(scale, COPPER, orientation=torch.eye(3))
    with pytest.raises(ValueError, match="pass symmetry=None"):
        th.homogenize(scale, COPPER, orientation=orientation, symmetry="reflect3")
    with pytest.raises(ValueError, match="negative value"):
        th.homogenize(-scale, COPPER, orientation=orientation)

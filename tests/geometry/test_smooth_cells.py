"""``homogenize_shape`` and ``voxelize`` on functions and shapes."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._core import memory
from torch_homo.geometry._extrapolation import distance, extrapolated

from support.phase_cases import ORTHOTROPIC, random_definite
from support.smooth_cells import EXACT, RADII, UNIT_CELL, function_of, mesh_of, true_error

VOID = function_of("void")


def plate(x, y, z):
    return 0.137 - (z - 0.5).abs()


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("form", [function_of, mesh_of])
def test_the_error_is_within_what_was_asked_and_twice_what_is_stated(name, form, device):
    found, (volume, C) = (
        th.homogenize_shape(form(name), bounds=UNIT_CELL, device=device),
        EXACT[name],
    )
    assert true_error(found.C, C) <= min(0.01, 2 * found.error)
    assert found.error <= 0.01
    assert found.volume == pytest.approx(volume, rel=1e-3)
    assert (found.symmetry, found.notes) == ("reflect6", ())


@pytest.mark.slow
@pytest.mark.parametrize(("name", "error"), [("void", 3e-4), ("bcc", 4e-3), ("octet", 4e-3)])
def test_a_smaller_error_is_met_too(name, error):
    shape = VOID if name == "void" else th.StrutLattice(name, RADII[name])
    assert true_error(th.homogenize_shape(shape, error=error).C, EXACT[name][1]) <= error


def test_a_cell_that_is_off_centre_has_no_symmetry_and_the_same_stiffness():
    found = th.homogenize_shape(lambda x, y, z: VOID((x + 0.21) % 1, (y + 0.4) % 1, z))
    assert found.symmetry is None
    assert true_error(found.C, EXACT["void"][1]) <= 2 * found.error <= 0.02


def test_spherical_pores_conduct_as_rayleigh_found():
    """His formula, with the corrected coefficient 1.305."""
    pores = 1 - EXACT["void"][0]
    exact = 1 - 3 * pores / (2 + pores - 1.305 * 0.75 * pores ** (10 / 3))
    found = th.homogenize_shape(VOID, 5.0, error=2e-3)
    np.testing.assert_allclose(found.C, 5 * exact * np.eye(3), rtol=2e-3)


@pytest.mark.parametrize("material", [th.Isotropic(3, 0.4999), th.Orthotropic(**ORTHOTROPIC)])
def test_a_plate_has_its_closed_form_and_no_stiffness_across(material):
    found, S = th.homogenize_shape(plate, material), material.matrix().inverse()
    in_plane, exact = np.ix_([0, 1, 5], [0, 1, 5]), np.zeros((6, 6))
    exact[in_plane] = 0.274 * np.linalg.inv(S.numpy()[in_plane])
    np.testing.assert_allclose(found.C, exact, rtol=2e-3)
    assert found.symmetry == "reflect3"
    assert "zero stiffness in zz, yz, xz" in found.notes[0]


def test_oblique_plates_have_a_null_space_that_no_row_shows():
    found = th.homogenize_shape(lambda x, y, z: ((x + y) % 1 - 0.5).abs() - 0.3, error=0.02)
    assert found.error <= 0.02
    assert np.linalg.matrix_rank(found.C, 1e-6) == 3
    assert "given as 0" in found.notes[-1]
    assert found.C[2, 2] == pytest.approx(0.4 / (1 - 0.3**2), rel=0.02)


def test_a_material_without_the_symmetry_is_solved_without_it():
    material = th.Anisotropic(random_definite(6))
    found = th.homogenize_shape(lambda x, y, z: 1 + 0 * x, material)
    assert found.symmetry is None
    np.testing.assert_allclose(found.C, material.matrix(), atol=1e-5)


def test_a_box_that_is_no_cube_holds_two_cells():
    found = th.homogenize_shape(lambda x, y, z: VOID(x % 1, y, z), bounds=((0, 0, 0), (2, 1, 1)))
    assert found.symmetry == "reflect3"
    assert found.resolution[0] == pytest.approx(2 * found.resolution[1], abs=2)
    assert true_error(found.C, EXACT["void"][1]) <= 0.01


def test_a_small_feature_breaks_the_symmetry_and_a_promise_is_checked():
    def with_pore(x, y, z):
        return VOID(x, y, z).minimum((x - 0.1) ** 2 + (y - 0.2) ** 2 + (z - 0.1) ** 2 - 0.03**2)

    for function in (with_pore, lambda *at: with_pore(*at) > 0):
        assert th.homogenize_shape(function, 1.0).symmetry is None
    with pytest.raises(ValueError, match="does not have the promised symmetry 'reflect6'"):
        th.homogenize_shape(plate, symmetry="reflect6")
    lopsided = th.homogenize_shape(
        lambda x, y, z: VOID(x, y, z) * (1 + x), 1.0, symmetry="reflect6"
    )
    assert lopsided.C.allclose(th.homogenize_shape(VOID, 1.0).C, 1e-3)


def test_it_says_so_if_memory_ends_first(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 0)  # small requests still pass
    with pytest.warns(
        th.AccuracyWarning, match=r"off by .*0\.001% was asked for.*memory has ended"
    ):
        found = th.homogenize_shape(VOID, 1.0, error=1e-5)
    assert 1e-5 < found.error < 0.01
    assert "memory has ended" in found.notes[-1]


@pytest.mark.parametrize(
    ("function", "thin"),
    [
        (lambda x, y, z: (z - 0.503).abs() - 0.002, "gaps"),
        (th.StrutLattice("octet", 0.003), "members"),
        (lambda x, y, z: (x < 0.1) | ((z - 0.409).abs() < 0.002), "features"),  # between all nodes
    ],
)
def test_what_no_grid_resolves_is_not_taken_for_converged(function, thin):
    with pytest.warns(th.AccuracyWarning, match=f"max_resolution=.*some {thin} are thinner"):
        assert th.homogenize_shape(function, 1.0, max_resolution=64).error > 0.05


def test_notes_on_a_cell_that_is_empty_or_no_period():
    assert "nothing is solid" in th.homogenize_shape(lambda x, y, z: -1 - x, 1.0).notes[0]
    wedge = th.homogenize_shape(lambda x, y, z: 0.2 + 0.5 * x - y, 1.0, error=0.05)
    assert "opposite faces do not match along x, y" in wedge.notes[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_limit_of_a_noisy_sequence_is_within_its_error(seed):
    random, sizes = np.random.default_rng(seed), 64 / np.array([24, 32, 40, 48, 64, 80, 96, 128])
    root = np.linalg.qr(random.normal(size=(6, 6)))[0] * 10 ** random.uniform(-1, 0, 6)
    powers, amounts = random.uniform(1.1, 2, 6), random.uniform(0, 0.1, 6)
    errors = amounts * sizes[:, None] ** powers * random.uniform(0.95, 1.05, (8, 6))
    limit, error = extrapolated(sizes, [root * (1 + each) @ root.T for each in errors])
    assert distance(limit, root @ root.T) == pytest.approx(true_error(limit, root @ root.T))
    assert distance(limit, root @ root.T) < 2 * error < 2 * errors[-1].max()


@pytest.mark.parametrize("resolution", [32, 33, (20, 31, 24)])
@pytest.mark.parametrize("name", EXACT)
def test_voxels_keep_the_volume_and_the_symmetry(name, resolution):
    whole, shares = (th.voxelize(function_of(name), resolution, fractions=f) for f in (False, True))
    assert whole.unique().tolist() == [0, 1]
    for field in (whole, shares):
        assert field.mean() == pytest.approx(EXACT[name][0], rel=0.01)
        assert field.equal(th.symmetrize(field, "reflect3" if np.ndim(resolution) else "reflect6"))


def test_voxels_with_the_right_volume_are_far_nearer_than_sampled_centres():
    C = th.homogenize(th.voxelize(th.StrutLattice("octet", 0.055), 32), symmetry="reflect6")
    assert true_error(C, EXACT["octet"][1]) < 0.08  # the centres are 25% off


def test_each_share_lies_in_its_place():
    shares = th.voxelize(lambda x, y, z: (x < 0.3) & (y > 0.5), (4, 2, 3), fractions=True)
    exact = np.outer([1, 0.2, 0, 0], [0, 1])[:, :, None].repeat(3, 2)
    np.testing.assert_allclose(shares, exact, atol=0.005)
    wall = th.voxelize(lambda x, y, z: 0.004 - (z - 0.42).abs(), 10, fractions=True)
    assert wall[:, :, 4].mean() == pytest.approx(0.08, rel=0.02)  # it lies between two nodes


def test_functions_in_numpy_or_with_float64_weights_are_taken():
    normal = torch.tensor([0, 0, 1.0], dtype=torch.float64)
    for function in (
        lambda x, y, z: np.cos(2 * math.pi * z.numpy()) - 0.5,
        lambda *at: 1 / 3 - torch.stack(at, -1) @ normal,
    ):
        assert th.voxelize(function, 9, fractions=True).mean() == pytest.approx(1 / 3, abs=2e-3)
    field = th.voxelize(th.TPMS("G", thickness=None), 16)
    assert (field == (th.TPMS("G", thickness=None)(16) > 0.5)).float().mean() > 0.98


@pytest.mark.parametrize(
    ("geometry", "options", "cause"),
    [
        (torch.ones(4, 4, 4), {}, "voxels go to homogenize"),
        (lambda x, y, z: (x - 0.5).sqrt(), {}, r"NaN at \(0\."),
        (lambda x, y, z: torch.stack([x, y]), {}, "one number for each"),
        (lambda x, y, z: None, {}, "one number for each"),
        (VOID, {"error": 1}, "0.01 is 1%"),
        (VOID, {"error": 0}, "0.01 is 1%"),
        (VOID, {"material": [th.Isotropic(), None]}, "one elastic material"),
        (VOID, {"material": -1.0}, "must be positive"),
        (VOID, {"bounds": (0, 1)}, "low and high corner"),
        (VOID, {"bounds": UNIT_CELL[::-1]}, "low and high corner"),
        (VOID, {"max_resolution": 8}, "at least 16"),
        (VOID, {"symmetry": "cubic"}, "symmetry must be one of"),
        (VOID, {"symmetry": "reflect6", "material": np.diag([1, 2, 3])}, "promised symmetry"),
    ],
)
def test_bad_input_is_refused(geometry, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        th.homogenize_shape(geometry, **options)


@pytest.mark.parametrize("page", ["real-parts", pytest.param("materials", marks=pytest.mark.slow)])
def test_the_examples_in_the_docs_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = (Path(__file__).parents[2] / f"docs/{page}.md").read_text("utf-8")
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", text)), {})
    assert "tensor(" in capsys.readouterr().out

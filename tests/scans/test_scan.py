"""``Scan``, against closed forms, dense solves and ``homogenize`` on fields stacked by hand."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.io import Volume
from torch_homo.physics._physics import PHYSICS
from torch_homo.scans import Phase, Scan
from torch_homo.scans._weights import basis_of, weights_of

from support import assembled
from support.field_files import SIDECAR
from support.ranks import run
from support.references import RANDOM12

GREY = np.random.default_rng(1).integers(1, 256, (5, 6, 7)).astype(np.uint8)
THREE = np.random.default_rng(0).integers(1, 4, (3, 4, 2)).astype(np.uint8)
SOFT, STIFF = th.Isotropic(2, 0.1), th.Isotropic(210, 0.3)
SKEW = np.array([[3, 0.6, 0.5], [0.6, 2, 0.4], [0.5, 0.4, 1]])
DOUBLE = {"dtype": torch.float64}


def close(found, expected, tolerance=1e-6):
    expected = np.asarray(expected)
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())


def stacked(labels):
    return torch.tensor(np.stack([labels == each for each in np.unique(labels)])).double()


@pytest.mark.parametrize("axis", range(3))
def test_a_laminate_has_its_closed_form_in_every_physics(axis):
    layers = np.moveaxis(np.array([7, 9, 9, 9]).reshape(4, 1, 1).repeat(2, 1), 0, axis)
    soft, alphas, shares = th.Isotropic(20, 0.3), np.array([5.0, 1.0]), np.array([0.25, 0.75])
    scan = Scan(
        layers,
        material={7: soft, 9: STIFF},
        conductivity={7: 1, 9: 10},
        expansion={7: 5, 9: 1},
    )
    result = scan.homogenize(**DOUBLE)
    assert (scan.physics, scan.fractions) == (("conduction", "expansion"), {7: 0.25, 9: 0.75})
    close(result.stiffness, assembled.laminate([20, 210, 210, 210], axis))
    across = np.eye(3)[axis] == 1
    close(result.conductivity, np.diag(np.where(across, 1 / (0.25 + 0.075), 0.25 + 7.5)))
    along = (shares * [20, 210]) @ alphas / (shares @ [20, 210])
    normal = (1.3 * shares @ alphas - 2 * 0.3 * along) / 0.7
    close(result.expansion, np.diag(np.where(across, normal, along)), 1e-5)


def test_labels_give_what_a_field_stacked_by_hand_gives(device):
    materials = [None, SOFT, th.Anisotropic(RANDOM12)]
    volume = Volume(THREE, voxel_size=(1, 2, 0.5))
    scan = Scan(volume, material=dict(zip((1, 2, 3), materials, strict=True)))
    result = scan.homogenize(device=device, **DOUBLE)
    close(result.stiffness, th.homogenize(stacked(THREE), materials, cell_size=(3, 8, 1)))
    assert (result.conductivity, result.expansion) == (None, None)
    assert (scan.volume, scan.shape, scan.cell_size) == ((THREE > 1).mean(), (3, 4, 2), (3, 8, 1))
    assert np.array_equal(scan.solid, THREE > 1)
    assert scan.phases[1] == Phase()
    assert scan.notes[0] == result.notes[0] == "the voxels are not cubes: 1 x 2 x 0.5"


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy, Volume])
def test_a_grey_scan_is_cropped_thresholded_and_mirrored(form):
    scan = Scan(form(GREY), threshold=60, crop=np.s_[1:4, :3, 3:], mirror=True, material=STIFF)
    cell = np.pad(GREY[1:4, :3, 3:] >= 60, [(0, 3), (0, 3), (0, 4)], "symmetric")
    assert np.array_equal(scan.density, cell)
    assert (scan.labels, scan.fractions, scan.phases) == (None, {}, {1: Phase(STIFF)})
    close(scan.homogenize(**DOUBLE).stiffness, assembled.solve(cell + 1e-10, 210)[0])


def test_densities_are_penalized_and_carry_no_gradient():
    density = torch.tensor(GREY / 255, requires_grad=True)
    young = torch.tensor(2.0, requires_grad=True)
    scan = Scan(density, penalty=3, invert=True, material=th.Isotropic(young))
    C = scan.homogenize(**DOUBLE).stiffness
    assert not C.requires_grad
    close(C, assembled.solve((1 - GREY / 255) ** 3 + 1e-10, 2)[0])


def test_a_later_key_overrules_an_earlier_one_and_tensors_take_any_form():
    given = {range(10**12): torch.tensor(SKEW), np.int64(2): 5, 3: np.zeros((3, 3)), -1: 1}
    scan = Scan(THREE, conductivity=given)
    assert scan.volume == (THREE < 3).mean()
    assert scan.input_notes == ("no voxel has the label -1",)
    matrices = torch.tensor(np.stack([SKEW, 5 * np.eye(3), 1e-10 * np.eye(3)]))
    close(scan.homogenize(**DOUBLE).conductivity, assembled.phases(stacked(THREE), matrices)[0])


def test_a_sidecar_fills_in_the_labels_that_have_no_key(tmp_path):
    iron = np.where(THREE == 1, 87, 182)
    (sidecar := tmp_path / "iron.nf").write_text(SIDECAR)
    scan = Scan(iron, materials_from=sidecar, material={87: SOFT})
    assert scan.phases == {87: Phase(SOFT), 182: Phase(STIFF)}
    heat = Volume(iron, analysis="conduction", materials={87: (0.0,), 182: (4.0,)})
    assert Scan(heat).phases == {87: Phase(), 182: Phase(conductivity=4)}
    assert "sidecar's materials are not used" in Scan(heat, threshold=100).notes[0]


def test_local_fields_are_those_of_a_dense_solve():
    mean, matrices = [0.01, 0, 0, 0, 0, -0.004], torch.stack([SOFT.matrix(), STIFF.matrix()])
    scan = Scan(THREE, material={1: SOFT, range(2, 4): STIFF})
    strain = assembled.phases(stacked(THREE > 1), matrices)[1].numpy() @ mean
    close(scan.local_fields(mean, **DOUBLE).strain.movedim(0, -1), strain, 1e-5)


def test_notes_tell_loose_pieces_and_seams_in_terms_of_arguments():
    bar = np.zeros((4, 6, 5), bool)
    bar[:, 1:4, 1:3] = bar[1:3, 5, 4] = True
    assert Scan(bar).notes == ("8% of the solid is in loose pieces, which span no axis",)
    x, y, _ = np.indices((16, 20, 2))
    assert re.search("along x;.* without mirror=True", Scan(abs(y - 3 - 0.8 * x) < 3).notes[-1])
    assert Scan(GREY, threshold=2, physics="conduction", material=SOFT).notes == (
        "material= is not used: the physics is conduction",
    )


def test_a_cell_without_physics_is_cut_at_one_half_and_cannot_be_solved():
    scan = Scan(GREY / 255, physics=())
    assert np.array_equal(scan.solid, GREY > 127)
    with pytest.raises(ValueError, match="nothing to solve"):
        scan.homogenize()


def test_progress_is_printed_only_on_request(capsys):
    Scan(GREY > 60).homogenize()
    assert capsys.readouterr() == ("", "")
    Scan(GREY > 60).homogenize(progress=True)
    assert "solving 5 x 6 x 7 voxels" in capsys.readouterr().err


def test_two_hundred_grains_share_a_few_fields():
    rows = np.random.default_rng(2).uniform([1, -0.9, 1, -1], [1e4, 0.45, 1e4, 3], (200, 4))
    phases = {n: Phase(th.Isotropic(E, nu), k, a) for n, (E, nu, k, a) in enumerate(rows.tolist())}
    for physics, fields in (("conduction", 1), ("elasticity", 2), ("expansion", 4)):
        assert basis_of(phases.values(), PHYSICS[physics])[1].shape == (200, fields)
    phases = {-5: Phase(th.Anisotropic(RANDOM12)), **phases}
    (materials,), shares = basis_of(phases.values(), PHYSICS["elasticity"])
    weights = weights_of(np.array([[[7, -5, 199]]]), phases, shares, torch.float64)
    assert weights.shape == (3, 1, 1, 3)
    matrices = torch.stack([each.matrix() for each in materials])
    for label, found in zip(
        (7, -5, 199), torch.tensordot(weights[:, 0, 0].T, matrices, 1), strict=True
    ):
        close(found, phases[label].material.matrix(), 1e-10)


ALL = {range(4): SOFT}


@pytest.mark.parametrize(
    ("field", "arguments", "cause"),
    [
        (GREY, {}, "grey, with values from 2 to 255; pass threshold=T"),
        (GREY / 255, {}, "or penalty=P"),
        (THREE, {}, "labels 1, 2 and 3; pass material={LABEL: ...} for each"),
        (GREY * np.nan, {"threshold": 1}, "NaN at [0, 0, 0]"),
        (GREY[None], {}, "field must be [x, y, z]"),
        (GREY.tolist(), {}, "field must be a tensor"),
        (GREY, {"threshold": np.nan}, "threshold must be finite"),
        (GREY, {"threshold": "90"}, "threshold must be a number"),
        (GREY / 255, {"penalty": 0}, "penalty must be positive"),
        (GREY / 255, {"penalty": 3, "threshold": 0}, "keep one"),
        (GREY, {"penalty": 3}, "penalty= needs densities from 0 to 1"),
        (GREY > 9, {"mirror": "x"}, "True or False"),
        (GREY > 9, {"invert": "no"}, "True or False"),
        (GREY > 9, {"physics": "heat"}, "physics must be"),
        (GREY > 9, {"physics": "expansion"}, "pass expansion=..."),
        (GREY > 9, {"material": (210, 0.3)}, "material must be an Isotropic"),
        (GREY > 9, {"conductivity": 0}, "the solid has no conductivity"),
        (GREY > 9, {"conductivity": -1}, "must be positive"),
        (GREY > 9, {"conductivity": [1, 2, 3]}, "3 x 3"),
        (GREY > 9, {"expansion": np.triu(SKEW)}, "expansion must be finite and symmetric"),
        (THREE, {"material": {2: SOFT}}, "pass material={1: ...}, or material={1: None}"),
        (THREE, {"material": ALL, "physics": "conduction"}, "no conductivity is given"),
        (THREE, {"material": {"1": SOFT}}, "a label of material must be an integer"),
        (THREE, {"material": ALL, "expansion": 2}, "expansion= without labels"),
        (THREE, {"material": ALL, "invert": True}, "invert= is for a cell of one solid"),
        (THREE > 1, {"material": ALL, "penalty": 1}, "penalty= is for a cell of one solid"),
        (THREE, {"material": ALL, "physics": []}, "physics= must not be empty"),
        (THREE / 2, {"material": ALL}, "not whole numbers"),
    ],
)
def test_a_wrong_argument_is_refused_by_its_python_name(field, arguments, cause):
    with pytest.raises((ValueError, TypeError), match=re.escape(cause)) as raised:
        Scan(field, **arguments)
    assert "--" not in str(raised.value)


def test_a_wrong_solve_is_refused_by_its_python_name():
    with pytest.raises(ValueError, match=r"mirror=True needs .* constants of label 2;"):
        Scan(THREE, conductivity={range(4): 1, 2: SKEW}, mirror=True).homogenize()
    scan = Scan(THREE > 1, conductivity=SKEW)
    with pytest.raises(ValueError, match="add physics='elasticity'"):
        scan.local_fields([1, 0, 0, 0, 0, 0])
    with pytest.raises(ValueError, match="symmetry must be one of"):
        scan.homogenize(symmetry="cubic")
    with pytest.raises(TypeError, match="dtype must be"):
        scan.homogenize(dtype=torch.int32)
    for keyword in ("tolerance", "cell_size", "material"):
        with pytest.raises(TypeError, match=keyword):
            scan.homogenize(**{keyword: 1})


def _on_slabs(ranks, path):
    scan = Scan(
        th.io.read(path, ranks=ranks),
        crop=np.s_[1:, :3, :2],
        mirror=True,
        material={range(99): None, range(99, 256): SOFT},
        ranks=ranks,
    )
    return scan.labels, scan.shape, scan.volume, scan.homogenize(**DOUBLE).stiffness.numpy()


def test_ranks_hold_the_slabs_of_the_cell_and_each_gets_the_whole_result(tmp_path):
    np.save(path := tmp_path / "grey.npy", GREY.astype(np.uint16))
    parts = run(2, _on_slabs, path, timeout=60)
    cell = np.pad(GREY[1:, :3, :2], [(0, 4), (0, 3), (0, 2)], "symmetric")
    assert np.array_equal(np.concatenate([labels for labels, *_ in parts]), cell)
    for _, shape, volume, C in parts:
        assert (shape, volume) == (cell.shape, (cell >= 99).mean())
        close(C, assembled.solve((cell >= 99) + 1e-10, 2, 0.1)[0])


def test_the_examples_in_the_docs_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[2] / "docs/scans.md").read_text("utf-8")
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)), {})
    assert "mirrored to" in capsys.readouterr().out

"""``torch-homo homogenize`` on meshes, and its flags for errors, contacts, fluids and grains."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import trimesh

import torch_homo as th
from torch_homo.cli import main

from support import cells
from support.commands import refusal
from support.phase_cases import COPPER
from support.smooth_cells import EXACT, mesh_of, true_error

SAMPLE = Path(__file__).parents[3] / "shared/samples/unitcellhub/unitcellGeometry.stl"
GRAINS = np.random.default_rng(0).integers(1, 4, (3, 4, 5))
ANGLES = np.array([[0, 0, 0], [10.5, 20, 30], [100, 80.25, 200], [-40, 170, 5]])
ON_GRAINS = [
    "homogenize",
    "grains.npy",
    "--material",
    "1-3=copper.txt",
    "--orientations",
    "rows.txt",
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("grains.npy", GRAINS)
    th.save_matrix("copper.txt", COPPER.matrix())


def result_of(capsys, *arguments):
    assert main([*arguments, "--json", "--quiet"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_mesh_is_solved_in_its_bounding_box(capsys):
    mesh_of("void").apply_scale(7).export("cell.stl")
    found = result_of(
        capsys, "homogenize", "cell.stl", "-E", "10", "--conductivity", "2", "-o", "a.inp"
    )
    assert true_error(found["C"], 10 * EXACT["void"][1]) <= 2 * found["error"] <= 0.02
    assert (found["bounds"], found["symmetry"]) == ([[0] * 3, [7] * 3], "reflect6")
    assert found["tortuosity"][0] == pytest.approx(
        2 * found["volume"] / found["conductivity"][0][0]
    )
    np.testing.assert_allclose(th.load_matrix("a.inp"), found["C"], atol=1e-6)


def test_bounds_cut_a_mesh_and_a_missed_error_is_said(capsys):
    mesh_of("bcc").apply_translation([-0.5] * 3).export("cell.obj")
    flags = ["--bounds=-0.5:0.5", "--max-resolution", "64", "--error", "0.005", "-o", "cell.html"]
    assert main(["homogenize", "cell.obj", *flags]) == 0
    printed = capsys.readouterr().out
    assert float(re.search(r"bulk modulus +([\d.]+)", printed)[1]) == pytest.approx(
        0.01865, rel=0.02
    )
    assert re.search(r"note: .*0\.5% was asked for.*--max-resolution allows no finer", printed)
    Path("printed.txt").write_text(printed)
    assert th.load_matrix("printed.txt")[3, 3] == pytest.approx(0.0167, rel=0.02)
    assert "was asked for" in Path("cell.html").read_text("utf-8")


def test_unitcellhubs_gyroid(capsys):
    if not SAMPLE.exists():
        pytest.skip("needs unitcellengine's sample")
    found = result_of(capsys, "homogenize", str(SAMPLE))
    assert found["volume"] == pytest.approx(0.2917, abs=3e-4)
    assert (found["error"] < 0.01, found["notes"]) == (True, [])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["cell.stl", "--threshold", "3"], "--threshold is for fields"),
        (["cell.stl", "--no-corner-contacts"], "--no-corner-contacts is for fields"),
        (["cell.stl", "--strain", "xx=1"], "--strain is for fields"),
        (["cell.stl", "--material", "1=2,0.3"], "has no labels"),
        (["cell.stl", "--material", "void"], "void|no material"),
        (["cell.stl", "--physics", "expansion"], "expands as that does"),
        (["cell.stl", "--bounds", "0:1,0:1"], "expected ranges"),
        (["cell.stl", "--bounds", "1:0"], "low and high corner"),
        (["cell.stl", "--error", "5"], "0.01 is 1%"),
        (["cell.stl", "-o", "cell.vti"], "cannot write"),
        (["missing.stl"], "No such file"),
        (["grains.npy", "--error", "0.1"], "--error is for meshes"),
        (["grains.npy", "--material", "1-3=fluid:0"], "must be positive"),
    ],
)
def test_a_flag_that_does_not_fit_is_refused(arguments, cause, capsys):
    trimesh.creation.box().export("cell.stl")
    assert re.search(cause, refusal(["homogenize", *arguments], capsys))


def test_errors_are_printed_beside_the_moduli(capsys):
    np.save("cell.npy", solid := cells.gyroid(20).numpy())
    arguments = [
        "homogenize",
        "cell.npy",
        "--estimate-error",
        "--young",
        "1",
        "--conductivity",
        "1",
    ]
    errors = result_of(capsys, *arguments)["errors"]
    fine, coarse = (th.bulk_modulus(th.homogenize(each)) for each in (solid, solid[::2, ::2, ::2]))
    assert errors["bulk_modulus"] == pytest.approx(abs(coarse - fine).item(), rel=0.01)
    assert main(arguments[:-2]) == 0
    Path("printed.txt").write_text(capsys.readouterr().out)
    np.testing.assert_allclose(th.load_matrix("printed.txt"), th.homogenize(solid), atol=1e-4)
    assert main(arguments) == 0
    printed = capsys.readouterr().out
    for row in (
        "bulk modulus",
        "E_x, E_y, E_z",
        "G: Voigt, Reuss, Hill",
        "tortuosity",
        "formation factor",
    ):
        assert re.search(rf"(?m)^{row} +[\d.]+ \+- [\d.e-]+", printed), row


def test_corner_contacts_are_noted_and_can_be_left_out(capsys):
    np.save("cell.npy", np.eye(4, dtype=bool)[:, :, None])
    arguments = ["homogenize", "cell.npy", "--physics", "conduction"]
    assert "--no-corner-contacts leaves them out" in result_of(capsys, *arguments)["notes"][0]
    apart = result_of(capsys, *arguments, "--no-corner-contacts")
    assert np.diagonal(apart["conductivity"]).tolist() == pytest.approx([0, 0, 0.25])
    assert apart["tortuosity"] == [None, None, pytest.approx(1)]


def test_a_fluid_by_label(capsys):
    found = result_of(
        capsys, "homogenize", "grains.npy", "--material", "1=fluid:2.2", "--material", "2,3=90,0.1"
    )
    C = th.homogenize(np.stack([GRAINS == 1, GRAINS > 1]), [th.Fluid(2.2), th.Isotropic(90, 0.1)])
    np.testing.assert_allclose(found["C"], C, atol=1e-2)
    assert found["labels"]["1"]["bulk"] == 2.2


@pytest.mark.parametrize(
    ("separator", "decimal", "form"),
    [
        (" ", ".", "degrees"),
        (",", ".", "radians"),
        (", ", ".", "matrices"),
        (";", ",", "degrees"),
        ("\t", ",", "degrees"),
    ],
)
def test_grains_are_rotated_by_the_rows_of_a_file(separator, decimal, form, capsys):
    orientation = th.Orientation(bunge=ANGLES, degrees=True, grains=GRAINS)
    table = {"degrees": ANGLES, "radians": np.radians(ANGLES), "matrices": orientation.rotations()}
    rows = ([n, *np.ravel(table[form][n]).tolist()] for n in (3, 1, 2))
    lines = (separator.join(str(x).replace(".", decimal) for x in row) for row in rows)
    Path("rows.txt").write_text("\n".join(["grain phi1 Phi phi2", "", *lines, "# the end"]))
    found = result_of(capsys, *ON_GRAINS, *["--angles", "radians"] * (form == "radians"))
    C = th.homogenize(np.ones(GRAINS.shape), COPPER, orientation=orientation)
    np.testing.assert_allclose(found["C"], C, atol=0.02)
    assert found["constants"]["G_hill"] == pytest.approx(
        th.voigt_reuss_hill(C)["hill"].shear.item(), 1e-3
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 10 20 30\n3 10 20 30", "no row for label 2"),
        ("1 1 2 3\n2 1 2 3\n3 1 2 3", "may be radians"),
        ("1 10 20 30\n1 10 20 30", "line 2 .* new label"),
        ("10 20 30", "line 1 .* 3 numbers"),
        ("1 10 20 30\n2 1 0 0 0", "line 2 .* 5 numbers"),
        ("1 10 20 30\ntotal 3", "line 2 .* more than numbers"),
        ("1 10 20 3O", "line 1 .* more than numbers"),
        ("phi2,Phi,phi1,grain\n30,20,10,1", "another order"),
        ("id,qx,qy,qz,qw\n1,0,0,0,1", "another order"),
        ("", "no rotation"),
    ],
)
def test_a_bad_file_of_orientations_is_refused(text, cause, capsys):
    Path("rows.txt").write_text(text)
    assert re.search(cause, refusal(ON_GRAINS, capsys))


def test_export_writes_the_smooth_surface_when_asked(capsys):
    np.save("ball.npy", cells.ball(16, 0.4).numpy())
    assert main(["export", "ball.npy", "ball.stl", "--smooth"]) == 0
    assert trimesh.load_mesh("ball.stl").area == pytest.approx(4 * np.pi * 6.4**2, rel=0.03)
    capsys.readouterr()
    assert "--smooth is for meshes" in refusal(
        ["export", "ball.npy", "ball.png", "--smooth"], capsys
    )

"""The command line: its files and its errors."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import trimesh
from PIL import Image

import torch_homo as th
from torch_homo import plot
from torch_homo.cli import main
from torch_homo.io.matrix import load_matrix

from support.references import error

ROOT = Path(__file__).parents[2]
SMALL = ["optimize", "--resolution", "16", "--max-iterations", "15"]


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_optimize_writes_files_that_agree_with_each_other(capsys):
    flags = ["--resolution", "12x16x10", "--symmetry", "none", "--volume", "0.5", "--young", "200"]
    assert main([*SMALL, *flags, "--output", "new folder/<é>"]) == 0
    folder, printed = Path("new folder/<é>"), capsys.readouterr()
    assert len(list(folder.iterdir())) == 9  # and no checkpoint
    with np.load(folder / "design.npz") as stored:
        solid = stored["solid"]
        assert sorted(stored) == ["C", "density", "format_version", "history", "solid"]
    assert solid.shape == (12, 16, 10)
    assert 0.49 < solid.mean() <= 0.5
    assert np.array_equal(th.load(folder / "design.vdb"), solid)
    mesh = trimesh.load_mesh(folder / "design.stl")
    assert mesh.is_watertight
    assert mesh.volume == pytest.approx(solid.sum(), rel=1e-3)
    assert (np.abs(mesh.face_normals).max(1) < 0.9).any()  # it is no staircase
    assert re.search(r"design.stl, checked.*\n  bulk modulus +[\d.]+ \([-+][\d.]+%\)", printed.out)
    C = th.homogenize(solid.astype(float), th.Isotropic(200))
    assert error(C, np.loadtxt(folder / "stiffness.txt")) < 1e-4
    assert error(C, load_matrix(folder / "stiffness.inp")) < 1e-4
    for name, value in (("bulk modulus", th.bulk_modulus(C)), ("E_z", th.young_modulus(C, "x"))):
        shown = re.search(rf"{name} +([\d.]+)", printed.out)[1]
        assert float(shown) == pytest.approx(value.item(), rel=1e-3)
    assert "15/15" in printed.err
    with Image.open(folder / "design.png") as picture:
        assert len(picture.getcolors(10**6)) > 100
    settings = json.loads((folder / "settings.json").read_text())
    assert (settings["young"], settings["symmetry"], settings["seed"]) == (200, None, 0)
    report = (folder / "report.html").read_text("utf-8")
    assert "<h1>&lt;é&gt;</h1>" in report
    assert not settings["outcome"]["converged"]
    assert "not converged" in report


def test_an_earlier_result_is_replaced_only_with_force(capsys, monkeypatch):
    monkeypatch.setattr(plot, "save_report", lambda *_, **__: None)  # it takes longest
    assert main(SMALL) == 0
    first = Path("design/stiffness.txt").read_text()
    assert main([*SMALL, "--seed", "1"]) == 0
    assert main([*SMALL, "--seed", "1", "-o", "design"]) == 1
    assert "--force" in capsys.readouterr().err
    assert Path("design/stiffness.txt").read_text() == first
    assert main([*SMALL, "--seed", "1", "-o", "design", "--force"]) == 0
    assert (
        Path("design/stiffness.txt").read_text()
        == Path("design-2/stiffness.txt").read_text()
        != first
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--volume", "30"], "volume"),
        (["--poisson", "0.5"], "Poisson"),
        (["--start", "G"], "gyroid"),
        (["-init", "G", "-sym", "reflect3"], "reflect3"),
        (["-init", "manual"], "-in FILE"),
        (["-init", "P", "-in", "rho"], "only one"),
        (["-in", "no such file"], "no such file"),
        (["--start", "gyriod"], "IWP"),
        (["-periodfilt=maybe"], "false"),
        (["-logc", "-1"], "0 for never"),
        (["--recipe", "staged", "-damp", "0.3"], "--recipe paper"),
        (["--target", __file__], "no stiffness matrix"),
        (["--resolution", "20000"], "GB"),
        (["--resolution", "8x8"], "64x64x32"),
        (["--objective", "stiff"], "bulk"),
        (["--device", "cuda:99"], "cuda:99"),
        (["--tol", "1e-30", "--quiet"], "larger tol"),
        (["--output", f"{__file__}/below"], "not a folder"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_files(flags, cause, capsys):
    try:
        status = main([*SMALL, *flags])
    except SystemExit as stop:
        status = stop.code
    (line,) = capsys.readouterr().err.splitlines()
    assert status in (1, 2)
    assert cause in line
    assert not list(Path().iterdir())


def test_build_and_info_name_the_same_library(capsys):
    assert main(["build"]) == 0
    library = capsys.readouterr().out.partition("CPU kernels: ")[2].splitlines()[0]
    assert Path(library).is_file()
    assert main(["info"]) == 0
    assert library in capsys.readouterr().out

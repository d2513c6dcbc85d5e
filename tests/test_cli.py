"""The command line, the picture and the examples."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from references import error

import torch_homo as th
from torch_homo.cli import main

ROOT = Path(__file__).parents[1]
SMALL = ["optimize", "--resolution", "16", "--max-iterations", "15"]


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_optimize_writes_a_design_its_matrix_and_a_picture(capsys):
    flags = ["--resolution", "12x16x10", "--symmetry", "none", "--volume", "0.5", "--young", "200"]
    assert main([*SMALL, *flags, "--output", "new folder/é"]) == 0
    folder, printed = Path("new folder/é"), capsys.readouterr()
    with np.load(folder / "design.npz") as stored:
        solid = stored["solid"]
    assert (solid.shape, solid.mean()) == ((12, 16, 10), 0.5)
    C = th.homogenize(solid.astype(float), th.Isotropic(200))
    assert error(C, np.loadtxt(folder / "stiffness.txt")) < 1e-4
    assert float(re.search(r"bulk modulus +(\S+)", printed.out)[1]) == pytest.approx(
        th.bulk_modulus(C).item(), rel=1e-3
    )
    assert "15/15" in printed.err
    with Image.open(folder / "design.png") as picture:
        assert len(picture.getcolors(10**6)) > 100


def test_an_earlier_result_is_never_replaced_unasked(capsys):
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


@pytest.mark.parametrize(
    ("name", "low", "high"), [("design_loop", 0.105, 0.117), ("custom_objective", 1.4, 2.6)]
)
def test_examples(name, low, high, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert low < float(capsys.readouterr().out.split()[-1]) < high
    assert Path(f"{name}.png").exists()

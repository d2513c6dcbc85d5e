"""``torch-homo homogenize``, and the command line's handling of mistakes."""

import io
import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch

import torch_homo.io as tio
from torch_homo.cli import main
from torch_homo.cli._scan import homogenize
from torch_homo.io.matrix import load_matrix

from support import assembled, cells
from support.commands import refusal
from support.field_files import SIDECAR, pillow_stack, raw_with_sidecar
from support.references import RANDOM12, error

SOLID = cells.random_voxels(12, 0.6).numpy()
GREY = np.random.default_rng(1).integers(1, 256, (5, 6, 7)).astype(np.uint8)


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """The JSON object for a file or an array, with C as a tensor."""

    def homogenized(source, *flags):
        if isinstance(source, np.ndarray):
            np.save("cell.npy", source)
            source = "cell.npy"
        assert main(["homogenize", source, "--json", *flags]) == 0
        result = json.loads(capsys.readouterr().out)
        return {**result, "C": torch.tensor(result["C"], dtype=torch.float64)}

    return homogenized


def exact(scale, *settings):
    return assembled.solve(torch.from_numpy(scale + 1e-10), *settings)[0]


@pytest.mark.parametrize("ending", [".vdb", ".npz", ".tif", ".raw", ".h5", ".mat", ".vti", "/"])
def test_a_cell_with_no_symmetry_has_its_reference_stiffness_from_any_format(ending, run):
    tio.save(f"cell{ending}", SOLID)
    result = run(f"cell{ending}")
    assert error(result["C"], RANDOM12) < 2e-4
    assert result["order"] == ["xx", "yy", "zz", "yz", "xz", "xy"]
    assert (result["shape"], result["volume"]) == ([12] * 3, SOLID.mean())
    assert [note.split(":")[0] for note in result["notes"]] == [
        "the result rests on contacts at a bare edge or corner"
    ]


def test_every_spelling_of_solid_and_void_gives_the_same_answer(run):
    expected = run(SOLID)["C"]
    for one in (np.uint8(1), np.uint8(255), np.uint16(65535), np.float32(1), 255.0):
        assert torch.equal(run(SOLID * one)["C"], expected)
    assert torch.equal(run(~SOLID, "--invert")["C"], expected)
    assert torch.equal(run(np.where(SOLID, 90, 89), "--threshold", "90")["C"], expected)
    tio.save("signed.vdb", tio.Volume(np.where(SOLID, -0.5, 0.25), level_set=True))
    assert torch.equal(run("signed.vdb")["C"], expected)
    assert run("signed.vdb", "--threshold", "0.3")["volume"] == 1


def test_a_uniform_cell_is_the_material_and_the_text_gives_its_constants(capsys):
    np.save("é <cell>.npy", np.full((3, 4, 5), 255, np.uint8))
    assert main(["homogenize", "é <cell>.npy", "--young", "210", "--poisson", "0.25"]) == 0
    printed = capsys.readouterr()
    _, order, *lines = printed.out.splitlines()
    assert "xx, yy, zz, yz, xz, xy" in order
    assert error(torch.tensor(np.loadtxt(lines[:6])), assembled.isotropic(210, 0.25)) < 1e-4
    for name, value in (("E_x", "210"), ("G_yz", "84"), ("nu_yz", r"0\.25")):
        assert re.search(rf"^{name}.*  {value}", printed.out, re.MULTILINE)
    assert "solving 3 x 4 x 5" in printed.err
    assert main(["homogenize", "é <cell>.npy", "--quiet"]) == 0
    assert not capsys.readouterr().err


def test_a_cell_with_holes_is_averaged_over_all_of_it_and_says_where_it_has_no_stiffness(run):
    bar = np.zeros((4, 6, 5), bool)
    bar[:, 1:4, 1:3] = True
    result = run(bar, "--young", "10")
    assert result["C"][0, 0] == pytest.approx(10 * 6 / 30, rel=1e-4)
    assert not result["C"][1:].any()
    assert any("zero stiffness in yy, zz, yz, xz, xy" in note for note in result["notes"])
    assert result["constants"]["E_x"] == pytest.approx(2, rel=1e-4)
    bar[1:3, 5, 4] = True
    assert "8% of the solid is in loose pieces" in run(bar)["notes"][0]
    empty = run(np.zeros((3, 3, 3)))
    assert not empty["C"].any()
    assert "no voxel is solid" in empty["notes"][0]


def test_threshold_crop_and_mirror(run):
    part = GREY[1:4, :3, 3:] >= 60
    flags = ["--threshold", "60", "--crop", "1:4,:3,3:", "--double"]
    assert error(run(GREY, *flags)["C"], exact(part)) < 1e-6
    for axis in range(3):
        part = np.concatenate([part, np.flip(part, axis)], axis)
    assert error(run(GREY, *flags, "--mirror")["C"], exact(part)) < 1e-6
    assert run(GREY, *flags)["crop"] == "1:4,0:3,3:"
    centred = run(GREY, "--threshold", "60", "--crop", "3x4x5")
    assert error(centred["C"], exact(GREY[1:4, 1:5, 1:6] >= 60)) < 2e-4


def test_a_scan_that_is_not_periodic_gets_a_note(run):
    x, y, _ = np.indices((16, 20, 2))
    slanted = abs(y - 3 - 0.8 * x) < 3
    assert any("along x;" in note and "--mirror" in note for note in run(slanted)["notes"])
    assert run(slanted)["C"][0, 0] == 0 < run(slanted, "--mirror")["C"][0, 0]


def test_a_density_from_homo3d_is_solved_with_its_penalty(run):
    tio.save("rho", density := GREY / np.float32(255), format="vdb")
    assert error(run("rho", "--penalty", "3", "-E", "10")["C"], exact(density**3, 10.0)) < 2e-4


def test_voxels_that_are_not_cubes(run):
    solid, expected = GREY > 60, exact(GREY > 60, 1.0, 0.3, (5, 3, 14))
    stack = solid.T.astype("u1")
    tifffile.imwrite("scan.tif", stack, imagej=True, resolution=(1, 2), metadata={"spacing": 2})
    for result in (run("scan.tif"), run(solid, "--voxel-size", "2x1x4")):
        assert error(result["C"], expected) < 2e-4
        assert "not cubes" in result["notes"][0]


def test_the_matrix_a_card_and_a_report_go_to_new_folders_and_replace_nothing(run, capsys):
    flags = ["-o", "new/C.txt", "-o", "new/card.inp", "-o", "new/page.html", "--name", "FOAM"]
    run(SOLID, *flags)
    for name in ("new/C.txt", "new/card.inp"):
        assert error(load_matrix(name), RANDOM12) < 2e-4
    assert "NAME=FOAM" in Path("new/card.inp").read_text()
    assert "0.575" in Path("new/page.html").read_text()
    assert main(["homogenize", "cell.npy", "--young", "2", *flags]) == 1
    assert "--force" in capsys.readouterr().err
    assert error(load_matrix("new/C.txt"), RANDOM12) < 2e-4
    run(SOLID, "--young", "2", "-o", "new/C.txt", "--force")
    assert error(load_matrix("new/C.txt"), 2 * RANDOM12) < 2e-4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("grey.tif", "grey, with values from 2 to 255; pass --threshold"),
        ("grey.tif --crop 1", "--threshold"),
        ("density.npy", "--penalty"),
        ("labels.npy", "labels 87 and 182"),
        ("signed.npy", "--threshold 0 --invert"),
        ("nan.npy --threshold 1", "NaN at [0, 0, 0]"),
        ("grey.tif --penalty 3", "from 0 to 1"),
        ("grey.tif --penalty 3 --threshold 9", "not allowed"),
        ("grey.tif --threshold nan", "a number"),
        ("cell.npy --crop 0:5,0:13,0:5", "0:13 along y"),
        ("cell.npy --crop 3:3", "3:3 along x"),
        ("cell.npy --crop 13", "12 x 12 x 12"),
        ("cell.npy --crop 1:2,3:4", "0:64,0:64"),
        ("cell.npy --poisson 0.5", "Poisson"),
        ("cell.npy --young -1", "positive"),
        ("cell.npy --symmetry reflect3 --quiet", "reflect3"),
        ("cell.npy --max-iterations 1 --quiet", "max_iterations"),
        ("cell.npy --device cuda:99", "cuda:99"),
        ("cell.npy --max-voxels 1000", "size limit"),
        ("cell.npy --axes abc", "zyx"),
        ("cell.npy -o cell.stl", ".inp"),
        ("cell.npy -o cell.npy/C.txt", "not a folder"),
        ("cell.npy --treshold 1", "homogenize --help"),
        ("short.raw", "truncated"),
        ("short.raw --shape 5 --dtype word", "uint16"),
        ("missing\n\x1b.npy", r"missing\n\x1b.npy: No such file"),
    ],
)
def test_a_mistake_gets_one_line_and_no_result(flags, cause, capsys):
    pillow_stack("grey.tif", GREY)
    raw_with_sidecar(Path("short.raw"), SIDECAR.replace("5 6 7", "5 6 8"))
    arrays = {"cell": SOLID, "density": GREY / 255, "signed": GREY - 99.0, "nan": GREY * np.nan}
    for name, array in {**arrays, "labels": np.where(SOLID, 182, 87)}.items():
        np.save(name, array)
    assert cause in refusal(["homogenize", *flags.split(" ")], capsys)


@pytest.mark.parametrize(
    ("raised", "status", "text"),
    [
        (KeyboardInterrupt(), 130, "interrupted"),
        (KeyboardInterrupt("go on with --resume"), 130, "--resume"),
        (MemoryError(), 1, "out of memory"),
        (torch.OutOfMemoryError("CUDA out of memory"), 1, "out of memory"),
        (ModuleNotFoundError("No module named 'h5py'", name="h5py"), 1, "pip install h5py"),
    ],
)
def test_other_failures_get_one_line_too(raised, status, text, monkeypatch, capsys):
    def fail(options):
        raise raised

    monkeypatch.setattr(homogenize, "run", fail)
    assert main(["homogenize", "cell.npy"]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert text in line


def test_a_name_that_the_terminal_cannot_show_does_not_lose_the_result(monkeypatch):
    np.save("é.npy", np.ones((2, 2, 2)))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(printed := io.BytesIO(), "ascii"))
    assert main(["homogenize", "é.npy"]) == 0
    assert b"1.3462" in printed.getvalue()

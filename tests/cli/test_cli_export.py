"""``torch-homo export``."""

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import torch_homo.io as tio
from torch_homo.cli import main
from torch_homo.io.matrix import load_matrix

from support.commands import refusal
from support.field_files import FIELD, raw_with_sidecar, same
from support.references import RANDOM12

BLOCK = np.pad(np.ones((6, 4, 2), bool), [(1, 1), (0, 2), (1, 1)])  # a quarter of 8 x 6 x 4


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def export(words):
    assert main(["export", *words.split()]) == 0


def mesh_of(path):
    return pytest.importorskip("trimesh").load_mesh(path)


def test_a_field_keeps_its_values_and_voxel_size_through_every_format(capsys):
    source = raw_with_sidecar(Path("scan.raw"))
    for target in ("a.tif", "new/b.h5", "c/", "d.mat", "e.vti", "f.npz", "g.raw", "h.VDB"):
        export(f"{source} {target}")
        same(source := target)
    assert tio.read(source).voxel_size == (2.5e-6,) * 3
    assert not capsys.readouterr().out


def test_a_field_is_cut_cropped_and_mirrored_only_on_request():
    np.save("grey.npy", FIELD)
    export("grey.npy --crop 1:3,:,2:5 part.npy --mirror -o part.vti --size 24")
    part = FIELD[[1, 2, 2, 1]][:, [*range(6), *range(5, -1, -1)]][..., [2, 3, 4, 4, 3, 2]]
    same("part.npy", part)
    assert tio.read("part.vti").cell_size == (8, 24, 12)
    export("grey.npy solid.npy --threshold 100 --invert")
    same("solid.npy", FIELD < 100)


def test_a_level_set_stays_one_or_gets_a_note(capsys):
    tio.save("signed.vdb", tio.Volume(0.5 - BLOCK, level_set=True))
    export("signed.vdb copy.vdb signed.npy inside.stl --quiet")
    assert tio.read("copy.vdb").level_set
    printing, marking = capsys.readouterr().err.splitlines()
    assert "loose: 1" in printing
    assert "signed.npy cannot say that it is a level set" in marking
    assert mesh_of("inside.stl").volume == pytest.approx(48, rel=0.02)
    export("signed.vdb inside.vdb --threshold 0")
    same("inside.vdb", BLOCK)
    assert not tio.read("inside.vdb").level_set


def test_a_mesh_with_tiles_and_a_size():
    np.save("block.npy", BLOCK * np.uint8(255))
    export("block.npy cell.stl cell.obj cell.ply --tiles 2x1x3 --size 4")
    for ending in ("stl", "obj", "ply"):
        mesh = mesh_of(f"cell.{ending}")
        assert mesh.is_watertight
        assert mesh.volume == pytest.approx(6 * 48 / 8, rel=0.02)
    export("block.npy long.stl --voxel-size 1x1x5")
    assert mesh_of("long.stl").volume == pytest.approx(5 * 48, rel=0.02)


def test_a_density_is_drawn_at_one_half_and_a_note_says_so(capsys):
    tio.save("rho", np.where(BLOCK, 0.9, 0.001), format="vdb")
    export("rho new/cell.png cell.stl")
    assert "25.0% of the cell where the mean density is 22.6%" in capsys.readouterr().err
    assert mesh_of("cell.stl").volume == pytest.approx(48, rel=0.02)
    with Image.open("new/cell.png") as picture:
        assert (np.asarray(picture.convert("L")) < 200).mean() > 0.02


def test_a_report_has_the_constants_and_the_name_as_text():
    np.save("<b>é&.npy", np.ones((3, 4, 5)))
    export("<b>é&.npy page.html --young 123.6")
    page = Path("page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;é&amp;.npy" in page
    assert "<b>é" not in page
    assert "166.4" in page  # C11


def test_a_matrix_goes_to_other_forms():
    RANDOM12.astype("<f4").tofile("C")
    export("C C.json card.inp moduli.png --name FOAM")
    np.testing.assert_allclose(json.loads(Path("C.json").read_text())["C"], RANDOM12, rtol=1e-6)
    Path("card.inp").rename("card")
    raw_with_sidecar(Path("scan.raw"))
    export("card scan.txt")
    export("scan.txt again.csv")
    np.testing.assert_allclose(load_matrix("again.csv"), RANDOM12, rtol=1e-5)
    with Image.open("moduli.png") as picture:
        assert min(picture.size) > 100


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("grey.npy", "name a file"),
        ("grey.npy a.vdb a.xyz", ".stl"),
        ("grey.npy a.vdb a.stl", "--threshold"),
        ("grey.npy a.vdb a.stl --threshold 999", "no voxel"),
        ("grey.npy a.vdb --tiles 2", "for meshes"),
        ("grey.npy a.vdb a.stl --threshold 9 --tiles 0", "--tiles"),
        ("grey.npy a.stl --size 0", "positive"),
        ("grey.npy card.inp", "torch-homo homogenize"),
        ("grey.npy grey.npy", "--force"),
        ("grey.npy notes.raw", "notes.nf exists"),
        ("C.txt a.stl", "cannot write a.stl from C.txt"),
        ("C.txt card.inp --young 200", "--young is for fields"),
        ("notes.nf a.vdb", "notes.raw"),
        ("empty card.inp", "empty"),
        ("empty a.vdb", "empty"),
        ("missing.vdb a.stl", "No such file"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(words, cause, capsys):
    np.save("grey.npy", FIELD)
    np.savetxt("C.txt", RANDOM12)
    Path("notes.nf").write_text("mine")
    Path("empty").touch()
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in refusal(["export", *words.split()], capsys)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before

"""What the commands make of a scanner's or chfem's files, and say about them."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import torch_homo as th
from torch_homo.cli import main

from support.field_files import FIELD, SIDECAR, raw_with_sidecar, refused, same

LAYERS = np.broadcast_to(np.array([87, 182, 182, 182], "u1"), (2, 2, 4))


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(line):
        main(line.split())
        return "".join(capsys.readouterr())

    return run


def test_the_voxel_size_is_always_printed_with_its_source(run):
    th.save("a.nrrd", th.io.Volume(LAYERS > 99, voxel_size=(1, 1, 4), unit="mm"))
    th.save("a.npy", LAYERS > 99)
    assert "voxel size: 1 x 1 x 4 mm, from the space directions" in run("homogenize a.nrrd")
    assert "voxel size: 2 x 2 x 2, from --voxel-size" in run(
        "export a.nrrd b.nii.gz --voxel-size 2"
    )
    assert th.io.read("b.nii.gz").voxel_size == (2, 2, 2)
    assert "voxel size: not stated" in run("homogenize a.npy")


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4"])
def test_otsu_s_threshold_has_the_least_variance_within_its_classes(dtype):
    random = np.random.default_rng(0)
    grey = (
        random.normal(np.where(random.random((9, 8, 7)) < 0.3, 150, 70), 20).clip(0).astype(dtype)
    )

    def variance(level):
        return sum(
            part.var(dtype="f8") * part.size for part in (grey[grey < level], grey[grey >= level])
        )

    found = th.scans.Scan(grey, threshold="otsu").threshold
    assert variance(found) == pytest.approx(min(map(variance, np.unique(grey)[1:])), rel=1e-9)
    with pytest.raises(ValueError, match=f"threshold='otsu' for {found:g}"):
        th.scans.Scan(grey)


def test_otsu_on_the_command_line(run):
    th.save("a.npy", LAYERS)
    assert json.loads(run("homogenize a.npy --threshold otsu --json --quiet"))["threshold"] == 135
    with pytest.raises(ValueError, match="one value"):
        th.scans.Scan(np.ones((2, 2, 2)), threshold="otsu")


def test_the_advised_offset_reads_raw_values_after_a_header():
    Path("a.raw").write_bytes(bytes(64) + FIELD.tobytes("F"))
    refused("a.raw", "--offset 64", shape=(5, 6, 7))
    same("a.raw", shape=(5, 6, 7), offset=64)


@pytest.mark.parametrize("name", ["float32", "double"])
def test_chfem_s_data_type_is_not_that_of_its_raw_file(name):
    same(raw_with_sidecar(Path("a.raw"), SIDECAR.replace("uint8", name)))


def test_chfem_s_thermal_expansion(run):
    text = SIDECAR.replace("5 6 7", "2 2 4").replace("0.2225", "0").replace("0.3", "0")
    Path("a.nf").write_text(f"{text}%thermal_expansion\n1e-5\n3e-5\n%grain_size\n4\n")
    Path("a.raw").write_bytes(LAYERS.tobytes("F"))
    found = json.loads(run("homogenize a.raw --json --quiet -o C.txt"))
    # With no Poisson effect, layers add up across, and share their stiffnesses along.
    along = (39.7 * 1e-5 + 3 * 210 * 3e-5) / (39.7 + 3 * 210)
    assert np.diag(found["thermal_expansion"]) == pytest.approx([along, along, 2.5e-5], rel=1e-4)
    assert th.load_matrix("C.txt").numpy() == pytest.approx(np.array(found["C"]), abs=1e-4)
    assert re.search("%grain_size.*differ in sign", " ".join(found["notes"]))
    assert "expansion is not used" in run("homogenize a.raw --no-corner-contacts")
    run("export a.raw b.raw")
    assert th.io.read("b.raw").expansion == {87: 1e-5, 182: 3e-5}


def test_homo3d_s_remaining_flags(run):
    small = "optimize -reso 8 -N 1 --recipe paper"
    assert "-managedmem has no effect" in run(f"{small} -managedmem -usesym=false -test none -o a")
    assert '"symmetry": null' in Path("a/settings.json").read_text()
    assert "homo3d's own experiments" in run(f"{small} -test vcycle")

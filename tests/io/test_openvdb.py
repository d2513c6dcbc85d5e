"""Both directions against OpenVDB itself, which runs in the system's Python."""

import json
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torch_homo.io as tio

from support.damage import fuzz
from support.field_files import FIELD, refused, same

PYTHON = "/usr/bin/python3"
NOISE = np.random.default_rng(0).random((131, 10, 17), np.float32)
BORDERED = np.pad(FIELD + np.float32(1), [(9, 20), (0, 3), (2, 0)])
OURS = {
    "noise": NOISE,
    "borders": BORDERED,
    "void": np.zeros((3, 4, 5)),
    "long": NOISE.reshape(1, -1, 2)[:, :4100],  # reaches a second child of the root
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    probe = (
        "import importlib.util as u; exit(not (u.find_spec('pyopenvdb') or u.find_spec('openvdb')))"
    )
    if not Path(PYTHON).exists() or subprocess.run([PYTHON, "-I", "-c", probe]).returncode:
        pytest.skip("needs Debian's python3-openvdb and python3-numpy")
    folder = tmp_path_factory.mktemp("openvdb")
    for name, field in OURS.items():
        tio.save(folder / f"ours-{name}.vdb", field)
    signed = tio.Volume(FIELD - np.float32(99), "é <b> c", (1, 2, 3), level_set=True)
    tio.save(folder / "ours-signed.vdb", signed)
    np.save(folder / "given.npy", BORDERED)
    script = Path(__file__).parents[1] / "support/real_openvdb.py"
    subprocess.run([PYTHON, "-I", "-B", script, folder], check=True, timeout=300)
    return folder


def facts(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


@pytest.mark.parametrize("name", OURS)
def test_openvdb_reads_our_files_at_their_full_size(name, folder):
    np.testing.assert_array_equal(np.load(folder / f"ours-{name}.npy"), OURS[name])
    assert facts(folder, f"ours-{name}")["active"] == OURS[name].size
    same(folder / f"again-ours-{name}.vdb", OURS[name])


def test_openvdb_reads_our_metadata(folder):
    assert facts(folder, "ours-signed") == {
        "name": "é <b> c",
        "class": "level set",
        "active": FIELD.size,
        "voxel_size": [1, 2, 3],
        "corner": [0, 0, 0],
    }


@pytest.mark.parametrize(
    "name",
    ["dense", "sparse", "stream", "inactive", "level set", "level set half", "bool", "turned"],
)
def test_we_read_what_openvdb_writes(name, folder):
    same(folder / f"{name}.vdb", np.load(folder / f"{name}.npy"))
    volume, expected = tio.read(folder / f"{name}.vdb"), facts(folder, name)
    assert volume.voxel_size == pytest.approx(expected["voxel_size"])
    assert volume.level_set == (expected["class"] == "level set")
    assert any("turned" in note for note in volume.notes) == (name == "turned")


def test_a_level_set_is_negative_all_through_its_inside(folder):
    volume = tio.read(folder / "level set.vdb")
    assert (volume.values < 0).sum() * 0.5**3 == pytest.approx(4 / 3 * np.pi * 7**3, rel=0.02)


def test_a_stated_shape_restores_inactive_borders(folder):
    path, expected = folder / "void borders.vdb", np.zeros((6, 7, 8))
    expected[2:5, 3:5, 4] = 1
    same(path, expected, shape=(6, 7, 8))
    same(path, np.ones((3, 2, 1)))
    assert "--shape" in tio.read(path).notes[0]
    refused(path, "outside 4 x 4 x 4", shape=4)


def test_grids_that_need_an_option(folder):
    refused(folder / "several.vdb", "several grids, 'first', 'shared';", "--dataset")
    for name in ("first", "shared"):
        same(folder / "several.vdb", np.load(folder / "several.npy"), dataset=name)
    refused(folder / "vectors.vdb", "vector grid", "vec3s", "--channel")
    same(folder / "vectors.vdb", np.full((2, 3, 4), 2), channel=1)
    refused(folder / "sheared.vdb", "sheared")
    refused(folder / "empty.vdb", "empty", "--shape")
    refused(folder / "huge.vdb", "8192 x 4096 x 4096", "--max-voxels")


def test_conversion_to_and_from_a_grid(folder):
    np.testing.assert_array_equal(np.load(folder / "converted.npy"), BORDERED)
    found = facts(folder, "converted")
    assert (found["name"], found["active"]) == ("é", BORDERED.size)
    assert np.multiply(found["voxel_size"], BORDERED.shape) == pytest.approx([1, 2, 3])
    for name in ("sparse", "level set", "bool"):
        converted = np.load(folder / f"{name} converted.npy")
        np.testing.assert_array_equal(converted, np.load(folder / f"{name}.npy"))


@pytest.mark.parametrize("rounds", [20, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["inactive", "level set half", "bool", "turned", "several"])
def test_damage_to_openvdbs_own_files(name, rounds, folder, tmp_path):
    content, dataset = (folder / f"{name}.vdb").read_bytes(), {"several": "shared"}.get(name)
    assert fuzz(tmp_path / "cell.vdb", content, rounds, dataset=dataset) > rounds / 4


def test_conversion_without_openvdb_says_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "openvdb", None)
    monkeypatch.setitem(sys.modules, "pyopenvdb", None)
    with pytest.raises(ModuleNotFoundError, match="conda install"):
        tio.to_openvdb(FIELD)
    with pytest.raises(TypeError, match="OpenVDB grid"):
        tio.from_openvdb(FIELD)


def test_the_error_names_an_unsupported_type_or_version(tmp_path):
    tio.save(path := tmp_path / "cell.vdb", FIELD)
    content = path.read_bytes()
    path.write_bytes(content.replace(b"Tree_float_", b"Tree_ptidx_"))
    refused(path, "point grid", "Tree_ptidx_5_4_3")
    path.write_bytes(content[:8] + struct.pack("<I", 219) + content[12:])
    refused(path, "format 219")

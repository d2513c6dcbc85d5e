"""A file that cannot be read gets one line that names the cause and the option that resolves it."""

import io
import struct
import tracemalloc
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

import torch_homo.io as tio

from support.field_files import (
    FIELD,
    SIDECAR,
    pillow_stack,
    raw_with_sidecar,
    refused,
    same,
    slice_folder,
    vti,
)

ENDINGS = [".vdb", ".npy", ".npz", ".tif", ".raw", ".h5", ".mat", ".vti"]
MEDICAL = [".nii", ".nii.gz", ".nrrd", ".mha"]
WRITERS = {
    "a.npy": np.save,
    "a.npz": np.savez,
    "a.mat": lambda path, array: scipy.io.savemat(path, {"a": array}),
    "a.h5": lambda path, array: write_hdf5(path, a=array.T),
}


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


@pytest.mark.parametrize("ending", ENDINGS + MEDICAL)
def test_truncated_and_empty_files(ending):
    path = Path(f"cell{ending}")
    tio.save(path, FIELD.astype("f4"))
    whole = path.read_bytes()
    for share in (0.002, 0.1, 0.5, 0.7):
        path.write_bytes(whole[: 1 + int(share * len(whole))])
        refused(path, "truncated")
    path.write_bytes(b"")
    refused(path, "empty")
    path.unlink()
    with pytest.raises(FileNotFoundError):
        tio.load(path)


@pytest.mark.parametrize(
    "write",
    [
        pillow_stack,
        lambda path: pillow_stack(path, compression="tiff_lzw"),
        lambda path: tifffile.imwrite(path, FIELD.T, imagej=True),
        lambda path: tifffile.imwrite(path, FIELD.T, imagej=True, truncate=True),
        lambda path: tifffile.imwrite(path, FIELD.T, metadata=None),
        lambda path: tifffile.imwrite(path, FIELD.T, ome=True),
    ],
    ids=["pillow", "lzw", "imagej", "one page", "plain", "ome"],
)
@pytest.mark.parametrize("step", [83, pytest.param(1, marks=pytest.mark.slow)])
def test_a_truncated_tiff_is_never_read_as_a_thinner_stack(write, step, capfd, caplog):
    write(path := Path("cell.tif"))
    whole, messages = path.read_bytes(), []
    for length in range(1, len(whole), step):
        path.write_bytes(whole[:length])
        try:
            same(path)
        except ValueError as error:
            messages.append(str(error))
    assert len(messages) > 3
    assert all("truncated" in message for message in messages), messages
    assert not capfd.readouterr().err
    assert not caplog.records


@pytest.mark.parametrize("path", WRITERS)
def test_arrays_that_are_not_one_field(path):
    write = WRITERS[path]
    write(path, FIELD[:, :, 0])
    refused(path, "2D", "5 x 6", "--extrude")
    same(path, FIELD[:, :, [0, 0]], extrude=2)
    field = np.tile(FIELD, (2, 2, 1))
    for axis in (0, -1):
        write(path, np.stack([field, field + 1, field + 2], axis))
        refused(path, "vector", "--channel 0 to 2")
        refused(path, "--channel 0 to 2", channel=3)
        same(path, field + 1, channel=1)
    write(path, np.zeros((8, 8, 8, 8)))
    refused(path, "several fields", "--axes", "--channel")
    write(path, np.zeros((2,) * 5))
    refused(path, "5D")
    write(path, np.zeros((4, 0, 4)))
    refused(path, "empty")
    write(path, FIELD * 1j)
    refused(path, "real numbers")
    write(path, FIELD)
    refused(path, "3D already", extrude=2)
    refused(path, "does not fit", axes="yx")
    refused(path, "no use for --shape", shape=5)


def test_single_images_and_colour():
    colour = np.stack([FIELD, FIELD + 1, FIELD + 2], -1)
    for name in ("grey.png", "grey.tif"):
        Image.fromarray(FIELD[:, :, 0].T.copy()).save(name)
        refused(name, "2D", "--extrude")
        same(name, FIELD[:, :, :1], extrude=1)
    Image.fromarray(colour[:, :, 0]).save("one.tif")
    refused("one.tif", "colour")
    pages = colour.transpose(2, 1, 0, 3)
    tifffile.imwrite("rgb.tif", pages, photometric="rgb")
    tifffile.imwrite("channels.tif", pages.transpose(0, 3, 1, 2), imagej=True)
    Path("rgb").mkdir()
    for z, page in enumerate(pages):
        Image.fromarray(page.copy()).save(f"rgb/{z}.png")
    for name in ("rgb.tif", "channels.tif", "rgb"):
        refused(name, "colour", "--channel 0 to 2")
        same(name, FIELD + 2, channel=2)
    tifffile.imwrite("thin.tif", FIELD.T[:3], photometric="rgb", planarconfig="separate")
    refused("thin.tif", "colour")
    same("thin.tif", FIELD[..., :3], axes="zyx")


def test_several_datasets():
    arrays = {"first": FIELD + 1, "second": FIELD}
    np.savez("a.npz", **arrays)
    scipy.io.savemat("a.mat", arrays)
    write_hdf5("a.h5", first=FIELD, second=FIELD.T)
    tio.save_fields("a.vti", arrays)
    for name, field in arrays.items():
        slice_folder(Path("a"), name + "{}.png", field)
    for path in ("a.npz", "a.mat", "a.h5", "a.vti", "a"):
        refused(path, "several", "first", "second", "--dataset")
        refused(path, "'third'", "first", "second", dataset="third")
        same(path, dataset="second*.png" if path == "a" else "second")
    for field in arrays.values():
        tifffile.imwrite("a.tif", field.T, append=True)
    refused("a.tif", "several", "--dataset 0 to 1")
    same("a.tif", dataset=1)


def npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "|u1", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def patched(path, old, new):
    content = Path(path).read_bytes()
    assert old in content
    Path(path).write_bytes(content.replace(old, new))


def test_a_header_over_the_limit_is_refused_before_anything_is_allocated():
    n = 1100
    Path("a.npy").write_bytes(npy_header((n, n, n)))
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("a.npy", npy_header((n, n, n)))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("a", (n, n, n), "u1", chunks=True)
    scipy.io.savemat("a.mat", {"a": FIELD})
    patched("a.mat", struct.pack("<3i", 5, 6, 7), struct.pack("<3i", n, n, n))
    tifffile.imwrite("a.tif", FIELD.T[0], description="ImageJ=1.52\nimages=99999999", metadata=None)
    Path("a.vti").write_bytes(vti().replace(b"3 8 3 9 3 10", b"0 1100 0 1100 0 1100"))
    raw_with_sidecar(Path("a.raw"), SIDECAR.replace("5 6 7", "1100 1100 1100"))
    tio.save("a.vdb", FIELD)
    patched("a.vdb", struct.pack("<3i", 4, 5, 6), struct.pack("<3i", n, n, n))
    Path("short.npy").write_bytes(npy_header((400, 400, 400)))
    tracemalloc.start()
    try:
        for ending in ENDINGS:
            refused(f"a{ending}", "size limit of 1,073,741,824", "--max-voxels")
        refused("short.npy", "truncated")
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("ending", [*ENDINGS, *MEDICAL, ".mhd", "/"])
def test_max_voxels_sets_the_size_limit(ending):
    tio.save(f"a{ending}", FIELD)
    refused(f"a{ending}", "size limit of 209", max_voxels=209)
    same(f"a{ending}", max_voxels=210)


class Trap:
    def __reduce__(self):
        return open, ("unpickled", "w")


def test_nothing_is_unpickled():
    trap = np.full((2, 2, 2), Trap(), object)
    np.save("a.npy", trap)
    np.savez("a.npz", a=trap)
    refused("a.npy", "pickled")
    refused("a.npz", "pickled")
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("5 6 7", "5 6 8", "210 bytes, but 5 x 6 x 8"),
        ("5 6 7", "5 6 6", "210 bytes, but 5 x 6 x 6"),
        ("5 6 7", "15 14 0", "2D"),
        ("5 6 7", "5 6 7 8", "needs 3 numbers"),
        ("5 6 7", "5 6 7.5", "whole numbers"),
        ("5 6 7", "5 six 7", "'5 six 7'"),
        ("%image_dimensions\n5 6 7", "", "no %image_dimensions"),
        ("%data_type", "%image_dimensions\n7 6 5\n%data_type", "twice"),
        ("uint8", "object", "%data_type"),
        ("2.5e-06", "0", "positive"),
        ("210.0", "210,000", "a label and 2 numbers"),
        ("182 210.0 0.3", "", "is 2, but 1 are listed"),
        ("182", "87", "87 twice"),
    ],
)
def test_an_invalid_sidecar_is_refused(old, new, cause):
    refused(raw_with_sidecar(Path("scan.raw"), SIDECAR.replace(old, new)), cause)
    same("scan.raw", shape=(5, 6, 7), dtype="uint8")


def test_raw_without_a_sidecar():
    Path("scan.raw").write_bytes(FIELD.astype("u2").tobytes("F"))
    refused("scan.raw", "scan.nf", "--shape", "--dtype")
    refused("scan.raw", "420 bytes", "--dtype", shape=(5, 6, 7))
    with pytest.raises(ValueError, match="float32"):
        tio.load("scan.raw", shape=(5, 6, 7), dtype="float")
    Path("lone.nf").write_text(SIDECAR)
    refused("lone.nf", "lone.raw")


def test_folders_that_are_not_one_stack():
    Path("scan").mkdir()
    refused("scan", "empty")
    pillow_stack("scan/stack1.tif")
    refused("scan", "whole stack")
    Path("scan/stack1.tif").unlink()
    slice_folder(Path("scan"))
    Path("scan/scan9.png").rename("scan/scan08.png")
    refused("scan", "twice")
    Path("scan/scan08.png").unlink()
    refused("scan", "missing between scan8.png and scan10.png")
    Image.new("L", (6, 5)).save("scan/scan9.png")
    refused("scan", "differ", "scan9.png is 6 x 5")
    Path("scan/scan9.png").write_bytes(Path("scan/scan8.png").read_bytes()[:50])
    refused("scan", "scan9.png", "truncated")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"\x1f\x8b\x08\0", "gzip"),
        (b"1 2 3\n", "no known format"),
        (b'<VTKFile type="PolyData"/>', "PolyData"),
        (b'<!DOCTYPE a [<!ENTITY b "c">]><VTKFile/>', "DOCTYPE"),
    ],
)
def test_other_kinds_of_file(content, cause):
    Path("cell").write_bytes(content)
    refused("cell", cause)


def test_save_refuses_invalid_arguments():
    for path, field, cause in [
        ("cell.xyz", FIELD, r"\.vdb"),
        ("cell", FIELD, "gives no format"),
        ("cell.npy", FIELD[0], "3 dimensions"),
        ("cell.npy", np.stack([FIELD, FIELD]), "save_fields"),
        ("cell.vdb", FIELD * 1e300, "too large"),
        ("cell.vdb", FIELD + np.int64(2**30), "too large"),
        ("cell.raw", tio.Volume(FIELD, voxel_size=(1, 1, 2)), "not cubes"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tio.save(path, field)
    assert not list(Path().iterdir())

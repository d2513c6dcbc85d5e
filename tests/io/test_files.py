"""Each format's axis order, values and metadata, against files that other code writes or reads."""

import base64
import errno
import os
import zlib
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from PIL import Image, ImageSequence

import torch_homo.io as tio
from torch_homo._core.atomic import replacing
from torch_homo.io._text import read_text

from support.field_files import (
    FIELD,
    SIDECAR,
    pillow_stack,
    raw_with_sidecar,
    same,
    slice_folder,
    vti,
)

ENDINGS = [
    ".vdb",
    ".npy",
    ".npz",
    ".tif",
    ".raw",
    ".h5",
    ".mat",
    ".vti",
    ".nii",
    ".nii.gz",
    ".nrrd",
    ".mha",
    ".mhd",
    "/",
]


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_saved_field_loads_unchanged(ending):
    random = np.random.default_rng(0)
    # An axis of length 3 or 4 could be mistaken for colour channels, and one of length 1 for a 2D
    # image.
    shapes = [(9, 4, 3), (3, 17, 4), (6, 5, 1), (1, 1, 1), (1, 4, 2), (4, 1, 5), (2, 130, 9)]
    for shape, dtype in zip(shapes, ["?", "u1", "u2", "i8", "f2", "f4", "f8"], strict=True):
        field = (random.integers(0, 2, shape) * random.integers(1, 200, shape)).astype(dtype)
        tio.save(f"new/é {dtype[-1]}{shape[0]}{ending}", field)
        loaded = tio.load(f"new/é {dtype[-1]}{shape[0]}{ending}")
        assert loaded.is_contiguous()
        assert torch.equal(loaded >= 1, torch.from_numpy(field >= 1))
        np.testing.assert_array_equal(loaded.numpy(), field)


@pytest.mark.parametrize("ending", sorted(set(ENDINGS) - {".npy", ".raw"}))
def test_the_size_of_a_voxel_is_kept(ending):
    tio.save(f"cell{ending}", FIELD, cell_size=(10, 3, 28))
    assert tio.read(f"cell{ending}").voxel_size == (2, 0.5, 4)
    assert tio.read(f"cell{ending}").cell_size == (10, 3, 28)


@pytest.mark.parametrize("ending", ENDINGS[:-1])
def test_the_format_is_detected_from_the_contents(ending):
    tio.save(f"CELL{ending.upper()}", FIELD)
    same(f"CELL{ending.upper()}")
    os.rename(f"CELL{ending.upper()}", "CELL")
    same("CELL")
    os.rename("CELL", "CELL.dat" if ending == ".raw" else "other.npy")
    same("CELL.dat" if ending == ".raw" else "other.npy")


def test_any_tensor_can_be_saved(device):
    field = torch.rand(7, 6, 5, device=device).bfloat16().requires_grad_().permute(2, 1, 0)
    tio.save("cell.npy", field)
    assert torch.equal(tio.load("cell.npy"), field.detach().cpu().float())


def test_numpy_is_x_y_z():
    for stored in (FIELD, np.asfortranarray(FIELD), FIELD.astype(">f4"), FIELD[None, ..., None]):
        np.save("cell.npy", stored)
        same("cell.npy")
    np.save("cell.npy", FIELD.transpose(1, 2, 0))
    same("cell.npy", axes="yzx")
    tio.save("cell.npz", FIELD, name="file")
    np.testing.assert_array_equal(np.load("cell.npz")["file"], FIELD)


def test_a_design_of_format_version_1_gives_its_solid():
    arrays = {"density": FIELD / 255, "solid": FIELD > 99, "C": np.eye(6), "history": [1.0, 2.0]}
    np.savez_compressed("design.npz", format_version=1, **arrays)
    same("design.npz", arrays["solid"])
    same("design.npz", arrays["density"], dataset="density")


def test_tiff_pages_are_z_and_rows_are_y():
    same(pillow_stack("pillow.tif"))
    tifffile.imwrite("imagej.tif", FIELD.T.astype("u2"), imagej=True, byteorder=">")
    same("imagej.tif")
    tifffile.imwrite("one page.tif", FIELD.T, imagej=True, truncate=True)
    same("one page.tif")
    tifffile.imwrite("big.tif", FIELD.T, bigtiff=True, compression="zlib", tile=(16, 16))
    same("big.tif")
    for page in FIELD.T:
        tifffile.imwrite("appended.tif", page, append=True)
    same("appended.tif")
    tio.save("ours.tif", FIELD)
    with Image.open("ours.tif") as image:
        pages = [np.asarray(page) for page in ImageSequence.Iterator(image)]
    np.testing.assert_array_equal(np.transpose(pages), FIELD)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
@pytest.mark.parametrize(
    "field",
    [FIELD, FIELD.astype("u2") * 300, FIELD % 3 == 0, FIELD / np.float32(7)],
    ids=["8", "16", "1", "float"],
)
def test_compressed_tiffs(compression, field):
    same(pillow_stack("cell.tif", field, compression=compression), field)


def test_a_tiff_that_shows_zero_as_white_gives_its_stored_values_in_any_compression():
    for compression in ("raw", "tiff_lzw"):
        # Pillow stores 255 minus each value.
        pillow_stack("cell.tif", compression=compression, tiffinfo={262: 0})
        same("cell.tif", 255 - FIELD)
        assert "0 as white" in tio.read("cell.tif").notes[0]


def test_a_tiff_has_a_voxel_size_only_if_it_gives_the_distance_of_its_pages():
    tifffile.imwrite("a.tif", FIELD.T, imagej=True, resolution=(2, 4), metadata={"spacing": 3.0})
    tifffile.imwrite("b.tif", FIELD.T, imagej=True, resolution=(100, 100))
    sizes = {"PhysicalSizeX": 1.0, "PhysicalSizeY": 2.0, "PhysicalSizeZ": 5.0}
    tifffile.imwrite("c.tif", FIELD.T, ome=True, metadata={"axes": "ZYX", **sizes})
    found = [tio.read(f"{name}.tif").voxel_size for name in "abc"]
    assert found == [(0.5, 0.25, 3), None, (1, 2, 5)]
    assert tio.read("c.tif", axes="xyz").voxel_size == (5, 2, 1)


@pytest.mark.parametrize("pattern", ["scan{}.png", "5 µm_{:04}.TIF", "{}.bmp", "z{}_rec.pgm"])
def test_slices_are_z_in_the_order_of_their_numbers(pattern):
    folder = slice_folder(Path("scan"), pattern)
    Path("scan/log.txt").touch()
    Path("scan", "._" + pattern.format(7)).touch()
    Image.new("RGB", (2, 2)).save("scan/preview.png")
    same(folder)
    assert "preview.png" in tio.read(folder).notes[0]


def test_saving_slices_replaces_all_the_old_ones_and_nothing_else():
    tio.save("slices/", np.zeros((2, 2, 9)))
    tio.save("slices/", FIELD)
    with Image.open("slices/slice_0002.tif") as image:
        np.testing.assert_array_equal(image, FIELD[:, :, 2].T)
    same("slices")
    Path("slices/thesis.tex").touch()
    with pytest.raises(ValueError, match="other files"):
        tio.save("slices/", FIELD)
    assert len(os.listdir("slices")) == 8


def test_raw_has_x_fastest():
    volume = tio.read(raw_with_sidecar(Path("scan.raw")))
    assert (volume.voxel_size, volume.analysis) == ((2.5e-6,) * 3, "elasticity")
    assert volume.materials == {87: (39.7, 0.2225), 182: (210, 0.3)}
    same("scan.raw")
    same("scan.nf")
    tio.save("copy.raw", volume)
    assert Path("copy.raw").read_bytes() == Path("scan.raw").read_bytes()
    assert tio.read("copy.raw").materials == volume.materials
    for dtype in (">u2", "float32"):
        Path("bare").write_bytes(FIELD.astype(dtype).tobytes("F"))
        same("bare", shape=(5, 6, 7), dtype=dtype)
    Path("bare").write_bytes(FIELD.tobytes())
    same("bare", shape=(5, 6, 7), dtype=torch.uint8, axes="xyz")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *((SIDECAR, each) for each in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *((SIDECAR.replace("\n", end), "utf-8") for end in ("\r\n", "\r", " \t\n", ";;\n")),
        *((SIDECAR.replace(" ", gap), "utf-8") for gap in (",", ", ", ";", "\t", "\xa0", " | ")),
        (SIDECAR.replace(".", ","), "utf-8"),
        (SIDECAR.replace(".", ",").replace(" ", ";"), "utf-8"),
        (SIDECAR.replace("5 6 7", "5x6x7  # voxels").upper(), "utf-8"),
        (SIDECAR.replace("dimensions\n", "dimensions "), "utf-8"),
        (SIDECAR.replace("87 ", "% graphite, then iron\n87 "), "utf-8"),
        ("Fonte à 2,5 µm, 100 %\n" + SIDECAR, "cp1252"),
    ],
    ids=lambda value: value if len(value) < 10 else "text",
)
def test_an_edited_sidecar_reads_the_same(text, encoding):
    volume = tio.read(raw_with_sidecar(Path("scan.raw"), text, encoding))
    np.testing.assert_array_equal(volume.values, FIELD)
    assert volume.voxel_size == (2.5e-6,) * 3
    assert volume.materials == {87: (39.7, 0.2225), 182: (210, 0.3)}


def test_read_text_normalizes_line_ends_and_drops_the_byte_order_mark():
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
        Path("a.txt").write_bytes("µ 1\r\n2\r3\n".encode(encoding))
        assert read_text("a.txt") == "µ 1\n2\n3\n"


def test_hdf5_is_z_y_x_unless_it_says_otherwise():
    with h5py.File("cell.h5", "w") as file:
        file.create_dataset("a/b/phases", data=FIELD.T[..., None], compression="gzip")
        file["a/times"], file["title"] = np.arange(3), "text"
    same("cell.h5")
    with h5py.File("cell.h5", "w") as file:
        file.create_dataset("permuted", data=FIELD).attrs["permute_order"] = "xyz"
        labelled = file.create_dataset("group/labelled", data=FIELD.transpose(1, 0, 2))
        for axis, label in zip(labelled.dims, "yxz", strict=True):
            axis.label = label
    for name in ("permuted", "labelled", "/group/labelled"):
        same("cell.h5", dataset=name)
    tio.save("ours.h5", FIELD)
    with h5py.File("ours.h5") as file:
        np.testing.assert_array_equal(file["density"], FIELD.T)


def test_matlab_is_x_y_z_in_old_and_new_files():
    scipy.io.savemat("old.mat", {"voxel": FIELD, "lx": 1.0, "title": "text"})
    same("old.mat")
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["voxel"], file["lx"], file["#refs#/a"] = FIELD.T, [[1.0]], FIELD
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    same("new.mat")
    tio.save("ours.mat", FIELD, name="not a/name")
    np.testing.assert_array_equal(scipy.io.loadmat("ours.mat")["density"], FIELD)


@pytest.mark.parametrize("form", ["binary", "raw", "base64"])
@pytest.mark.parametrize("compressor", [None, "ZLib", "LZMA", "LZ4"])
def test_vti_has_x_fastest_in_every_encoding(form, compressor):
    for content in (vti(), vti(form, compressor), vti(form, compressor, True, ">", "u8")):
        Path("cell.vti").write_bytes(content)
        same("cell.vti")
    volume = tio.read("cell.vti")
    assert (volume.name, volume.voxel_size) == ("phase", (1, 2, 3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_edited_vti_reads_the_same(encoding):
    Path("cell.vti").write_text(vti("base64", "ZLib").decode(), encoding, newline="\r\n")
    same("cell.vti")


def test_several_fields_go_into_one_vti_with_their_components_labelled():
    stress, name = torch.rand(6, 5, 6, 7), 'é <b>"stress"</b> & co'
    tio.save_fields("all.vti", {"solid": FIELD > 9, name: stress, "u": stress[:3]}, (5, 3, 14))
    image = ElementTree.parse("all.vti").find("ImageData")
    assert (image.get("WholeExtent"), image.get("Spacing")) == ("0 5 0 6 0 7", "1.0 0.5 2.0")
    _, array, vector = image.findall("Piece/CellData/DataArray")
    assert array.get("Name") == name
    assert " ".join(array.get(f"ComponentName{i}") for i in range(6)) == "xx yy zz xy yz xz"
    assert vector.get("ComponentName2") == "z"
    values = np.frombuffer(zlib.decompress(base64.b64decode(array.text.strip()[44:])), "<f4")
    np.testing.assert_array_equal(values.reshape(7, 6, 5, 6).T, stress[[0, 1, 2, 5, 3, 4]])
    same("all.vti", stress[4].numpy(), dataset=name, channel=4)
    with pytest.raises(ValueError, match="one cell"):
        tio.save_fields("all.vti", {"a": FIELD, "b": FIELD.T})


@pytest.mark.parametrize("ending", [".vdb", ".npz", ".h5", ".mat", ".vti"])
def test_any_name_is_stored_as_text(ending):
    for name in ('é <a href="x">&\n', "voxel_size", "../up", "#1", ".", "a\0b\x1e\udc80"):
        tio.save(f"cell{ending}", FIELD, name=name, cell_size=(5, 6, 14))
        same(f"cell{ending}")
        assert tio.read(f"cell{ending}").voxel_size == (1, 1, 2)
    if ending != ".mat":
        tio.save(f"cell{ending}", FIELD, name='é <a href="x"> & b')
        assert tio.read(f"cell{ending}").name == 'é <a href="x"> & b'


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_full_disk_leaves_the_old_file_intact(ending):
    resource = pytest.importorskip("resource")
    tio.save(f"large{ending}", large := torch.rand(41, 40, 2))
    size = max(path.stat().st_size for path in Path().rglob("*"))
    tio.save(f"cell{ending}", FIELD)
    before, limits = sorted(Path().rglob("*")), resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (100, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError, match="cell"):
                tio.save(f"cell{ending}", large)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert sorted(Path().rglob("*")) == before
    same(f"cell{ending}")


def test_replacing_keeps_links_and_permissions_and_survives_ctrl_c():
    Path("real.txt").write_text("old")
    Path("real.txt").chmod(0o640)
    Path("link.txt").symlink_to("real.txt")

    def write(text, interrupted):
        with replacing("link.txt") as aside:
            aside.write_text(text)
            if interrupted:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        write("half", True)
    assert (Path("real.txt").read_text(), len(os.listdir())) == ("old", 2)
    write("new", False)
    assert (Path("real.txt").read_text(), Path("real.txt").stat().st_mode & 0o777) == ("new", 0o640)
    with pytest.raises(NotADirectoryError) as error:
        tio.save("real.txt/cell.npy", FIELD)
    assert (error.value.errno, error.value.filename) == (errno.ENOTDIR, "real.txt/cell.npy")
    os.mkfifo("pipe.npy")
    with pytest.raises(ValueError, match="pipe"):
        tio.save("pipe.npy", FIELD)

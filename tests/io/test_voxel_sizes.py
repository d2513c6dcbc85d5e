"""The voxel size that a file states, in each program's way and in any units."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import torch_homo.io as tio

from support.field_files import FIELD, refused, same

EDGES = (0.25, 0.5, 1)


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imagej(values=FIELD.T, resolution=(4, 2), resolutionunit=None, **lines):
    tifffile.imwrite(
        "a.tif", values, imagej=True, resolution=resolution, resolutionunit=resolutionunit,
        metadata={"axes": "ZYX"[-values.ndim :], **lines},
    )  # fmt: skip
    return "a.tif"


@pytest.mark.parametrize(
    "lines",
    [
        {"unit": "micron"},
        {"unit": "\\u00B5m", "spacing": 1000, "zunit": "nm"},
        {"unit": "um", "yunit": "mm", "resolution": (4, 2000), "spacing": -1},
        {"unit": "um", "resolution": (4e4, 2e4), "resolutionunit": "CENTIMETER"},
    ],
)
def test_imagej(lines):
    volume = tio.read(imagej(**lines))
    assert (volume.voxel_size, volume.unit) == (EDGES, "um")
    assert volume.voxel_size_source == "the ImageJ metadata"


def test_what_a_tiff_leaves_open_gets_a_note():
    volume = tio.read(imagej(FIELD.T[0], unit="micron"), extrude=2)
    assert volume.voxel_size == (0.25, 0.5, 0.25)
    assert "distance of the slices" in volume.notes[0]
    volume = tio.read(imagej(unit="micron", spacing=2, zunit="furlong"))
    assert volume.voxel_size is None
    assert "furlong" in volume.notes[0]
    assert tio.read(imagej(unit="inch", resolution=(72, 72))).voxel_size is None


def test_each_ome_series_has_its_own_size_and_units():
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5}
    with tifffile.TiffWriter("a.ome.tif") as file:
        file.write(FIELD.T, metadata=dict(sizes, PhysicalSizeZ=1000, PhysicalSizeZUnit="nm"))
        file.write(FIELD.T[::2], metadata=dict(sizes, PhysicalSizeZ=2))
    assert [tio.read("a.ome.tif", dataset=n).voxel_size for n in (0, 1)] == [EDGES, (0.25, 0.5, 2)]


@pytest.mark.parametrize("axis", "ZCT")
@pytest.mark.parametrize(("count", "cause"), [(10**8, "size limit"), (10**7, "7 of its")])
def test_every_dimension_of_an_ome_header_counts(axis, count, cause):
    tifffile.imwrite("a.ome.tif", FIELD.T, metadata={"axes": "ZYX"})
    old, count = (f'Size{axis}="{7 if axis == "Z" else 1}"', count if axis == "Z" else count // 7)
    text = tifffile.tiffcomment("a.ome.tif")
    tifffile.tiffcomment("a.ome.tif", text.replace(old, f'Size{axis}="{count}"'))
    refused("a.ome.tif", cause)


@pytest.mark.parametrize("stated", [[EDGES], np.transpose([EDGES]), 2.0])
def test_matlab_and_numpy(stated):
    scipy.io.savemat("old.mat", {"A": FIELD, "voxel_size": stated})
    np.savez("a.npz", A=FIELD, voxel_size=stated)
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        file["A"], file["voxel_size"] = FIELD.T, np.atleast_2d(stated).T
    with open("new.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for path in ("old.mat", "new.mat", "a.npz"):
        same(path)
        assert tio.read(path).voxel_size == (EDGES if np.ndim(stated) else (2, 2, 2))


def test_both_layouts_of_dream3d():
    thin = np.stack([FIELD.T[:2], FIELD.T[:2] + 1, FIELD.T[:2] + 2], -1)
    with h5py.File("nx.dream3d", "w") as file:
        file["DataStructure/Image/CellData/Eulers"] = thin
        file["DataStructure/Image"].attrs["_SPACING"] = EDGES
    with h5py.File("6.dream3d", "w") as file:
        file["DataContainers/Image/CellData/Eulers"] = thin
        file["DataContainers/Image/_SIMPL_GEOMETRY/SPACING"] = EDGES
    for path in ("nx.dream3d", "6.dream3d"):
        same(path, FIELD[..., :2] + 1, channel=1)
        assert tio.read(path, channel=1).voxel_size == EDGES


def test_an_edge_follows_its_axis_in_hdf5():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("named", data=FIELD).attrs["voxel_size"] = EDGES
        file.create_dataset("fiji", data=FIELD).attrs["element_size_um"] = EDGES
        labelled = file.create_dataset("labelled", data=FIELD.transpose(1, 0, 2)[None, ..., None])
        labelled.attrs["element_size_um"] = (0.5, 0.25, 1)
        for axis, label in zip(labelled.dims, ["t", "Y (um)", "x", "z", "channel"], strict=True):
            axis.label = label
        file.create_dataset("unclear", data=FIELD.T).attrs["spacing"] = EDGES
    for options in ({"dataset": "named", "axes": "xyz"}, {"dataset": "fiji", "axes": "xyz"}):
        assert tio.read("a.h5", **options).voxel_size == EDGES
    same("a.h5", dataset="labelled")
    assert tio.read("a.h5", dataset="labelled").voxel_size == EDGES
    assert "'spacing' may give" in tio.read("a.h5", dataset="unclear").notes[0]


def test_a_raw_file_takes_the_header_that_names_it():
    Path("values.raw").write_bytes(b"head" + FIELD.astype(">u2").tobytes("F"))
    Path("scan.mhd").write_text(
        "NDims = 3\nDimSize = 5 6 7\nElementSize = 0.25 0.5 1\nElementType = MET_USHORT\n"
        "ElementByteOrderMSB = True\nHeaderSize = -1\nElementDataFile = values.raw\n",
        newline="\r\n",
    )
    for options in ({}, {"shape": (5, 6, 7)}, {"shape": (5, 6, 7), "dtype": ">u2"}):
        same("values.raw", **options)
        assert tio.read("values.raw", **options).voxel_size == EDGES
    other = tio.read("values.raw", shape=(2, 2, 106))
    assert other.voxel_size is None
    assert "scan.mhd" in other.notes[0]


@pytest.mark.parametrize("ending", [".tif", "/", ".nii", ".nrrd", ".mha"])
def test_a_unit_is_written(ending):
    tio.save(f"a{ending}", tio.Volume(FIELD, voxel_size=EDGES, unit="um"))
    volume = tio.read(f"a{ending}")
    scale = {"um": 1, "mm": 1000}[volume.unit]
    assert np.multiply(volume.voxel_size, scale) == pytest.approx(EDGES, rel=1e-6)


@pytest.mark.parametrize(("unit", "shown", "scale"), [("um", "um", 1), (None, "cm", 0.1)])
def test_a_saved_tiff_keeps_its_size_without_the_lines_that_imagej_drops(unit, shown, scale):
    tio.save("a.tif", tio.Volume(FIELD, voxel_size=EDGES, unit=unit))
    tifffile.tiffcomment("a.tif", tifffile.tiffcomment("a.tif").partition("voxel_size")[0])
    volume = tio.read("a.tif")
    assert (volume.voxel_size, volume.unit) == (pytest.approx(np.multiply(EDGES, scale)), shown)


def test_a_tiff_of_the_first_release_keeps_its_size():
    tifffile.imwrite("a.tif", FIELD.T, metadata={"axes": "ZYX", "voxel_size": EDGES})
    assert tio.read("a.tif").voxel_size == EDGES

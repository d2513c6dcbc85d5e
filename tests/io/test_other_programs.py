"""Files that SimpleITK, nibabel, VTK, mrcfile and pydicom write, and their reading of ours."""

import sys
from pathlib import Path

import h5py
import mrcfile
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import torch
from scipy.spatial.transform import Rotation

import torch_homo as th
import torch_homo.io as tio

from support.damage import fuzz
from support.field_files import FIELD, refused, same

EDGES = (0.25, 0.5, 2)
#: Each column is the direction of an axis. It is not symmetric, so a transposition shows.
TURNED = Rotation.from_rotvec([0.3, -0.5, 0.9]).as_matrix()
SIGNED = FIELD.astype("i2") * 100 - 9000


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def itk():
    return pytest.importorskip("SimpleITK")


def itk_image(itk, values, direction=None):
    image = itk.GetImageFromArray(values.transpose(2, 1, 0, *range(3, values.ndim)))
    image.SetSpacing(EDGES)
    image.SetDirection((np.eye(3) if direction is None else direction).ravel())
    return image


def check(path, field=FIELD, direction=None, **options):
    same(path, field, **options)
    volume = tio.read(path, **options)
    assert volume.voxel_size == pytest.approx(EDGES, rel=1e-6)
    if direction is not None:
        assert np.transpose(volume.directions) == pytest.approx(direction, abs=1e-5)
        assert "in space" in volume.notes[-1]


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("ending", ["nii", "nii.gz", "hdr", "nrrd", "nhdr", "mha", "mhd", "h5"])
def test_what_itk_writes(itk, ending, compressed):
    for field in (FIELD, SIGNED, FIELD / np.float32(7), FIELD.astype("u8")):
        itk.WriteImage(itk_image(itk, field, TURNED), f"a.{ending}", compressed)
        check(f"a.{ending}", field, TURNED)
    itk.WriteImage(itk_image(itk, np.stack([SIGNED, -SIGNED], -1)), f"a.{ending}", compressed)
    refused(f"a.{ending}", "--channel 0 to 1")
    check(f"a.{ending}", -SIGNED, channel=1)


@pytest.mark.parametrize("ending", ["nii", "nrrd", "mha", "h5", "vtk", "tif"])
def test_one_slice_keeps_its_oblong_pixels(itk, ending):
    itk.WriteImage(itk_image(itk, FIELD)[:, :, 0], f"a.{ending}")
    same(f"a.{ending}", FIELD[..., [0, 0]], extrude=2)
    width, height, _ = tio.read(f"a.{ending}", extrude=2).voxel_size
    assert height == pytest.approx(2 * width)


@pytest.mark.parametrize("ending", ["mrc", "vtk"])
def test_what_itk_writes_without_directions(itk, ending):
    for field in (FIELD, SIGNED, FIELD / np.float32(7)):
        itk.WriteImage(itk_image(itk, field), f"a.{ending}")
        check(f"a.{ending}", field)


@pytest.mark.parametrize("ending", ["nii", "nii.gz", "nrrd", "mha", "mhd", "tif"])
def test_itk_reads_ours(itk, ending):
    tio.save(f"a.{ending}", tio.Volume(SIGNED, voxel_size=EDGES, directions=tuple(TURNED.T)))
    image = itk.ReadImage(f"a.{ending}")
    np.testing.assert_array_equal(itk.GetArrayFromImage(image).T, SIGNED)
    if ending == "tif":  # ITK takes no distance of the pages from any TIFF
        assert image.GetSpacing()[:2] == pytest.approx(EDGES[:2])
    else:
        assert image.GetSpacing() == pytest.approx(EDGES)
        assert image.GetDirection() == pytest.approx(TURNED.ravel(), abs=1e-6)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("form", ["sform", "qform"])
def test_what_nibabel_writes(kind, form):
    mirrored = TURNED * [1, -1, 1]
    image = kind(SIGNED[..., None], None, kind.header_class(endianness=">"), dtype="i2")
    getattr(image, f"set_{form}")(nibabel.affines.from_matvec(mirrored * EDGES), 1)
    image.header.set_xyzt_units("micron", "sec")
    image.header.set_slope_inter(0.5, -3)
    image.to_filename("a.nii.gz")
    check("a.nii.gz", SIGNED * 0.5 - 3, np.diag([-1, -1, 1]) @ mirrored)
    assert tio.read("a.nii.gz").unit == "um"


def test_sheared_voxels_are_refused():
    nibabel.Nifti1Image(FIELD, np.eye(4) + 0.2 * np.eye(4, k=2)).to_filename("a.nii")
    refused("a.nii", "sheared", "resample")


@pytest.mark.parametrize("encoding", ["raw", "ascii", "gzip", "bzip2"])
def test_what_pynrrd_writes(encoding):
    header = {"encoding": encoding, "spacings": [250, 0.5, 2], "units": ["um", "mm", "mm"]}
    nrrd.write("a.nrrd", SIGNED.astype(">i2"), header)
    same("a.nrrd", SIGNED)
    assert tio.read("a.nrrd").voxel_size == (250, 500, 2000)


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_an_mrc_file_names_its_axes(compression):
    with mrcfile.new("a.mrc", SIGNED.transpose(0, 2, 1).copy(), compression) as file:
        file.header.maps, file.header.mapr, file.header.mapc = 1, 3, 2
        file.voxel_size = EDGES
        file.set_extended_header(np.zeros(10, "u1"))
    check("a.mrc", SIGNED)


def vtk_image(cells):
    model = pytest.importorskip("vtkmodules.vtkCommonDataModel")
    from vtkmodules.util.numpy_support import numpy_to_vtk

    image = model.vtkImageData()
    image.SetDimensions([n + cells for n in FIELD.shape])
    image.SetSpacing(EDGES)
    image.SetDirectionMatrix(TURNED.ravel())
    data = image.GetCellData() if cells else image.GetPointData()

    def add(name, field):
        array = numpy_to_vtk(field.ravel("F"), deep=True)
        array.SetName(name)
        array.SetComponentName(0, "a label")
        data.AddArray(array)

    return image, data, add


@pytest.mark.parametrize("cells", [False, True])
@pytest.mark.parametrize("kind", ["ascii", "binary", "vti"])
@pytest.mark.parametrize("field", [FIELD, SIGNED, FIELD / 8], ids=["u1", "i2", "f8"])
def test_what_vtk_writes(cells, kind, field):
    image, data, add = vtk_image(cells)
    from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
    from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

    add("vtkValidPointMask", np.ones_like(FIELD))
    add("my phase", field)
    add("vtkGhostType", np.zeros_like(FIELD))
    data.SetActiveScalars("my phase")
    writer = vtkXMLImageDataWriter() if kind == "vti" else vtkStructuredPointsWriter()
    if kind == "binary":
        writer.SetFileTypeToBinary()
    writer.SetFileName("a")
    writer.SetInputData(image)
    writer.Write()
    check("a", field, TURNED if kind == "vti" else None)  # the legacy format has no directions
    assert tio.read("a").name == "my phase"
    assert fuzz(Path("b"), Path("a").read_bytes(), 10) >= 1


def test_vtkhdf_reads_as_in_vtk():
    readers = pytest.importorskip("vtkmodules.vtkIOHDF")
    with h5py.File("a.vtkhdf", "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Version=(1, 0), Type=np.bytes_("ImageData"), Origin=(0.0, 0, 0))
        root.attrs.update(WholeExtent=(0, 4, 0, 5, 0, 6), Spacing=EDGES, Direction=TURNED.ravel())
        root["PointData/phase"] = FIELD.T
    reader = readers.vtkHDFReader()
    reader.SetFileName("a.vtkhdf")
    reader.Update()
    image = reader.GetOutput()
    check("a.vtkhdf", FIELD, TURNED)
    assert image.GetPointData().GetArray("phase").GetValue(1) == FIELD[1, 0, 0]
    assert image.GetPoint(1) == pytest.approx(EDGES[0] * TURNED[:, 0])


def test_a_header_does_not_overwrite_another_s_values():
    tio.save("a.raw", FIELD)
    with pytest.raises(ValueError, match=r"overwrite a\.raw"):
        tio.save("a.mhd", FIELD + 1)
    same("a.raw")


def test_vtk_finds_the_principal_values_of_our_tensors():
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.vtkFiltersTensor import vtkTensorPrincipalInvariants

    fields = th.local_fields(torch.ones(2, 3, 4), strain := [1.0, 2, 3, 0.4, 1.0, 1.8])
    fields.save("a.vti")
    reader = xml.vtkXMLImageDataReader()
    reader.SetFileName("a.vti")
    reader.Update()
    stress = fields.stress[:, 0, 0, 0].numpy()
    for name, voigt in (("stress", stress), ("strain", np.divide(strain, [1, 1, 1, 2, 2, 2]))):
        invariants = vtkTensorPrincipalInvariants()
        invariants.SetInputData(reader.GetOutput())
        invariants.GetCellDataArraySelection().EnableArray(name)
        invariants.Update()
        data = invariants.GetOutput().GetCellData()
        found = [data.GetArray(f"{name} - Sigma {n}").GetValue(0) for n in (3, 2, 1)]
        tensor = voigt[[[0, 5, 4], [5, 1, 3], [4, 3, 2]],]
        assert found == pytest.approx(np.linalg.eigvalsh(tensor), rel=1e-5)
    loaded = [tio.load("a.vti", dataset="strain", channel=n)[0, 0, 0] for n in range(6)]
    assert loaded == pytest.approx(strain, rel=1e-5)


def dicom_series(folder="scan", number=4, step=None, syntax=None):
    """SIGNED, in files whose names and numbers are not in the order of their positions."""
    Path(folder).mkdir(exist_ok=True)
    step = 2 * TURNED[:, 2] if step is None else step
    for z, name in enumerate([3, 0, 6, 1, 5, 2, 4]):
        file = pydicom.Dataset()
        file.SOPClassUID, file.SeriesInstanceUID = pydicom.uid.CTImageStorage, f"1.2.{number}"
        file.set_pixel_data((SIGNED[:, :, z].T - z).copy(), "MONOCHROME2", 16)
        file.SeriesNumber, file.InstanceNumber = number, name
        file.PixelSpacing, file.SliceThickness = [0.5, 0.25], 3
        file.RescaleSlope, file.RescaleIntercept = 1, z
        file.ImageOrientationPatient = TURNED.T[:2].ravel().round(8).tolist()
        file.ImagePositionPatient = (z * step + 10).round(6).tolist()
        if syntax:
            file.compress(syntax)
        file.save_as(f"{folder}/IM{number}{name}", enforce_file_format=True)


@pytest.mark.parametrize("syntax", [None, pydicom.uid.RLELossless])
def test_a_dicom_series_is_ordered_and_spaced_by_its_positions(syntax):
    dicom_series(syntax=syntax)
    Path("scan/notes.txt").touch()
    check("scan", SIGNED, TURNED)
    refused("scan/IM40", "2D", "folder")
    refused("scan", "size limit", max_voxels=209)


def test_dicom_series_that_are_not_one_regular_grid():
    dicom_series()
    dicom_series(number=5, step=2 * TURNED[:, 2] + 0.3 * TURNED[:, 1])
    refused("scan", "several", "'4'", "'5'")
    refused("scan", "tilted gantry", dataset=5)
    check("scan", SIGNED, dataset=4)
    whole = Path("scan/IM41").read_bytes()
    Path("scan/copy").write_bytes(whole)
    refused("scan", "twice", dataset=4)
    Path("scan/copy").unlink()
    Path("scan/IM41").write_bytes(whole[:-9])
    refused("scan", "IM41", "truncated", dataset=4)
    Path("scan/IM41").unlink()
    refused("scan", "missing between IM46 and IM45", dataset=4)


def test_the_frames_of_one_dicom_file(itk):
    itk.WriteImage(itk_image(itk, FIELD.astype("u2"), TURNED), "a.dcm")
    check("a.dcm", FIELD, TURNED)


def test_a_missing_library_is_named_with_its_extra(monkeypatch):
    tio.save("a.nii", FIELD)
    monkeypatch.setitem(sys.modules, "nibabel", None)
    refused("a.nii", "nibabel", "torch_homo[formats]")


@pytest.mark.parametrize("ending", ["nii", "nrrd", "mha"])
def test_damage_gives_a_field_or_a_clear_error(ending):
    tio.save(f"a.{ending}", FIELD, cell_size=2)
    assert fuzz(Path(f"b.{ending}"), Path(f"a.{ending}").read_bytes(), 100) > 10

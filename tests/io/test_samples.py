"""Public files from other programs. They are not part of the project, and may be absent."""

from pathlib import Path

import pytest

import torch_homo as th

from support.field_files import refused

SAMPLES = Path(__file__).parents[3] / "shared/samples"
pytestmark = pytest.mark.skipif(not SAMPLES.exists(), reason="needs the sample files")


@pytest.mark.parametrize(
    ("name", "shape", "measure", "expected"),
    [
        ("chfem/ggg40_100.raw", (100, 100, 100), lambda field: (field == 87).sum(), 113944),
        ("chfem/fibers_100x100x10.raw", (100, 100, 10), lambda field: (field == 255).sum(), 53571),
        ("puma/100_fiberform.tif", (100, 100, 100), lambda field: (field >= 90).sum(), 167140),
        ("fans/sphere32.h5", (32, 32, 32), lambda field: (field == 1).sum(), 8744),
        ("oiio/sphere.vdb", (25, 25, 25), lambda field: field.sum(), 2563.206),
        ("cortex/sphere.vdb", (125, 125, 125), lambda field: (field < 0).sum() / 125**3, 0.462817),
        ("tinyvdbio/sphere-div2.vdb", (5, 5, 5), lambda field: field.abs().sum(), 0),
    ],
)
def test_a_sample_has_its_known_values(name, shape, measure, expected):
    field = th.load(SAMPLES / name)
    assert field.shape == shape
    assert measure(field).item() == pytest.approx(expected, rel=1e-6)


def test_samples_that_are_not_fields_are_refused_by_their_type():
    refused(SAMPLES / "oiio/sphereCd.vdb", "vector grid", "vec3s")
    refused(SAMPLES / "cortex/points.vdb", "point grid", "ptdataidx32")

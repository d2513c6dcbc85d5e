"""Stacks and folders of images, as scanners and image programs leave them."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import torch_homo.io as tio

from support.field_files import FIELD, pillow_stack, refused, same, slice_folder

LABELS = FIELD % 4
FIND = importlib.util.find_spec


@pytest.fixture(autouse=True)
def in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["with imagecodecs", "without"])
def codecs(request, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(
            importlib.util, "find_spec", lambda n, *a: None if n == "imagecodecs" else FIND(n, *a)
        )


@pytest.mark.parametrize(
    "pattern", ["scan_z{:03}_ch00.png", "s2_{}_8bit.tif", "{0}_at_{0}5um.png", "v1.{}.bmp"]
)
def test_the_number_that_changes_is_that_of_the_slice(pattern):
    folder = slice_folder(Path("scan"), pattern)
    Image.new("L", (5, 6)).save("scan/preview_1.png")
    same(folder)
    assert "preview_1.png" in tio.read(folder).notes[0]
    (folder / pattern.format(9)).unlink()
    refused(folder, "slice missing", pattern.format(8), pattern.format(10))


@pytest.mark.parametrize("depth", [2, 7])
def test_channels_are_series_and_the_advice_gives_a_whole_one(depth):
    for channel in range(3):
        slice_folder(Path("scan"), f"a_z{{}}_c{channel}.png", FIELD[..., :depth] + channel)
    refused("scan", "several", "'a_z*_c1.png'")
    same("scan", FIELD[..., :depth] + 1, dataset="a_z*_c1.png")
    same("scan", FIELD[..., :depth] + 2, dataset="*c2.png")
    refused("scan", "twice", dataset="*.png")


def write_slices(convert, ending="png"):
    Path("scan").mkdir()
    for z, page in enumerate(LABELS.T):
        convert(Image.fromarray(page.copy()), z).save(f"scan/{z}.{ending}")


@pytest.mark.parametrize("ending", ["png", "bmp", "tif"])
@pytest.mark.parametrize("palette", [[0, 0, 0, 9, 0, 0, 0, 9, 0, 9, 9, 0], [9] * 3 + [0] * 9])
def test_a_palette_image_gives_its_indices(ending, palette):
    write_slices(lambda image, z: image.putpalette(palette) or image, ending)
    same("scan", LABELS)
    assert "colour table" in tio.read("scan").notes[0]


def test_slices_with_palettes_of_their_own_are_read_by_their_colours():
    def shuffled(image, z):
        image = Image.fromarray((np.asarray(image) + z) % 4)
        image.putpalette(np.repeat((np.arange(4) - z) % 4, 3).tolist())
        return image

    write_slices(shuffled)
    refused("scan", "another colour", "--channel")
    same("scan", LABELS, channel=0)


@pytest.mark.parametrize("mode", ["RGB", "RGBA", "LA"])
@pytest.mark.parametrize("ending", ["png", "tif"])
def test_grey_slices_that_are_stored_in_colour(mode, ending):
    write_slices(lambda image, z: image.convert(mode), ending)
    same("scan", LABELS)
    Image.new(mode, (5, 6), (1, 2, 3, 4)[: len(mode)]).save(f"scan/5.{ending}")
    refused("scan", f"5.{ending}", "--channel")


def test_a_pgm_is_not_stretched():
    Path("a.pgm").write_bytes(b"P5 5 6 3\n" + LABELS[..., 0].tobytes("F"))
    same("a.pgm", LABELS[..., :1], extrude=1)


@pytest.mark.parametrize("orientation", range(2, 9))
@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_rows_are_as_stored_whatever_the_orientation(orientation, compression, codecs):
    same(pillow_stack("a.tif", compression=compression, tiffinfo={274: orientation}))
    assert "turned or mirrored" in tio.read("a.tif").notes[0]


@pytest.mark.parametrize("compression", ["zstd", "lzw"])
def test_compressions_that_tifffile_lacks(compression, codecs):
    tifffile.imwrite("a.tif", FIELD.T.astype("u2") * 300, compression=compression)
    same("a.tif", FIELD.astype("u2") * 300)


@pytest.mark.parametrize("codecs", ["without"], indirect=True)
def test_the_package_that_is_advised_decodes_what_pillow_cannot(codecs, monkeypatch):
    tifffile.imwrite("a.tif", FIELD.T.astype("i2"), compression="zstd")
    refused("a.tif", "imagecodecs", "torch_homo[formats]")
    monkeypatch.setattr(importlib.util, "find_spec", FIND)
    same("a.tif")


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("odd", [{"photometric": "miniswhite"}, {"compression": "zlib"}])
@pytest.mark.parametrize("places", [(1, 3, 5), (9,)])
def test_pages_that_differ_in_a_tag_are_one_stack(metadata, odd, places):
    field = np.concatenate([FIELD, FIELD + 1], 2)
    with tifffile.TiffWriter("a.tif") as file:
        for z, page in enumerate(field.T):
            file.write(page, metadata=metadata, **odd if z in places else {})
    same("a.tif", field)


def test_no_advice_leads_to_a_stack_with_pages_missing():
    def write(z, odd):
        with tifffile.TiffWriter("a.tif") as file:
            for page in [*FIELD.T[:z], odd, *FIELD.T[z:]]:
                file.write(page, metadata=None)

    write(3, FIELD.T[0, :2])
    refused("a.tif", "another size", "page 4", dataset=0)
    write(3, FIELD.T[0].astype("u2"))
    refused("a.tif", "differ in type", dataset=0)
    write(7, FIELD.T[0, :2])
    refused("a.tif", "--dataset 0 to 1")
    same("a.tif", dataset=0)

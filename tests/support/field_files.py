"""Fields, and files of them that are written without torch_homo."""

import base64
import lzma
import zlib

import numpy as np
import pytest
from PIL import Image

import torch_homo.io as tio

#: No two voxels are alike and no two sides, so any mix-up of the axes shows.
FIELD = np.arange(5 * 6 * 7, dtype=np.uint8).reshape(5, 6, 7)

SIDECAR = """%type_of_analysis
1

%voxel_size
2.5e-06

%image_dimensions
5 6 7

%number_of_materials
2

%properties_of_materials
87 39.7 0.2225
182 210.0 0.3

%data_type
uint8
"""


def same(path, expected=FIELD, **options):
    np.testing.assert_array_equal(tio.load(path, **options).numpy(), expected, strict=False)
    assert tio.read(path, **options).values.shape == expected.shape


def refused(path, *causes, **options):
    with pytest.raises(ValueError, match=causes[0]) as error:
        tio.load(path, **options)
    (line,) = str(error.value).splitlines()
    assert line.startswith(str(path))
    assert all(cause in line for cause in causes[1:]), line


def pillow_stack(path, field=FIELD, **options):
    first, *rest = (Image.fromarray(np.ascontiguousarray(page)) for page in field.T)
    first.save(path, save_all=True, append_images=rest, **options)
    return path


def slice_folder(folder, pattern="scan{}.png", field=FIELD, first=7):
    folder.mkdir(exist_ok=True)
    for z, page in enumerate(field.T, first):
        Image.fromarray(np.ascontiguousarray(page)).save(folder / pattern.format(z))
    return folder


def raw_with_sidecar(path, text=SIDECAR, encoding="utf-8"):
    path.write_bytes(bytes(FIELD[x, y, z] for z in range(7) for y in range(6) for x in range(5)))
    path.with_suffix(".nf").write_bytes(text.encode(encoding))
    return path


def _lz4(data):
    return pytest.importorskip("lz4.block").compress(data, store_size=False)


_COMPRESSORS = {"ZLib": zlib.compress, "LZMA": lzma.compress, "LZ4": _lz4}


def vti(form="ascii", compressor=None, points=False, order="<", word="u4"):
    """FIELD as Int16, as VTK's file format describes it. ``form`` may also be raw or base64."""
    data, section = FIELD.astype(f"{order}i2").tobytes("F"), b""
    if compressor:
        blocks = [_COMPRESSORS[compressor](data[at : at + 256]) for at in range(0, len(data), 256)]
        head = [len(blocks), 256, len(data) % 256, *map(len, blocks)]
        parts = [np.array(head, order + word).tobytes(), b"".join(blocks)]
    else:
        parts = [np.array(len(data), order + word).tobytes() + data]
    body = b"".join(parts if form == "raw" else map(base64.b64encode, parts))
    if form == "ascii":
        body = " ".join(map(str, FIELD.ravel("F"))).encode()
    elif form != "binary":
        section = b'<AppendedData encoding="%s">\n _1234%s\n</AppendedData>' % (form.encode(), body)
        form, body = "appended", b""
    extent = " ".join(f"3 {3 + n - points}" for n in FIELD.shape)
    kind = "PointData" if points else "CellData"
    head = (
        f'<?xml version="1.0"?>\n<VTKFile type="ImageData" header_type="UInt{8 * int(word[1])}" '
        f'byte_order="{"Big" if order == ">" else "Little"}Endian"'
        + (f' compressor="vtk{compressor}DataCompressor">' if compressor else ">")
        + f'<ImageData WholeExtent="{extent}" Spacing="1 2 3"><Piece Extent="{extent}"><{kind}>'
        f'<DataArray type="Int16" Name="phase" format="{form}" offset="4">\n'
    )
    tail = f"\n</DataArray></{kind}></Piece></ImageData>"
    return head.encode() + body + tail.encode() + section + b"</VTKFile>"

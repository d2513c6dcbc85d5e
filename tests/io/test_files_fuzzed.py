"""Given a damaged file, the package's own parsers return a field or raise a clear error."""

import numpy as np
import pytest

import torch_homo.io as tio

from support.damage import fuzz
from support.field_files import FIELD, SIDECAR, raw_with_sidecar, vti

pytestmark = pytest.mark.parametrize("rounds", [50, pytest.param(3000, marks=pytest.mark.slow)])


def test_openvdb(rounds, tmp_path):
    tio.save(path := tmp_path / "cell.vdb", np.tile(FIELD // 50, (2, 2, 1)))
    assert fuzz(path, path.read_bytes(), rounds) > rounds / 3


@pytest.mark.parametrize(
    "encoding", [("ascii",), ("binary", "ZLib"), ("raw",), ("raw", "LZMA"), ("base64", "LZ4")]
)
def test_vti(encoding, rounds, tmp_path):
    assert fuzz(tmp_path / "cell.vti", vti(*encoding), rounds) > rounds / 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_sidecars(encoding, rounds, tmp_path):
    raw_with_sidecar(tmp_path / "scan.raw")
    assert fuzz(tmp_path / "scan.nf", SIDECAR.encode(encoding), rounds) > rounds / 3

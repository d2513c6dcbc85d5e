"""Run by a Python that has OpenVDB's module: ``real_openvdb.py FOLDER``.

It reads each ``ours-*.vdb`` in the folder, and writes files of its own. Beside each file goes a
``.npy`` with the values that OpenVDB finds in the box around its active voxels.
"""

import json
import sys
import types
from pathlib import Path
from unittest import mock

import numpy as np

try:
    import openvdb
except ImportError:
    import pyopenvdb as openvdb

FOLDER = Path(sys.argv[1])
RANDOM = np.random.default_rng(0)


def record(name, grid):
    low, high = np.array(grid.evalActiveVoxelBoundingBox())
    values = np.zeros(high - low + 1, bool if grid.valueTypeName == "bool" else np.float32)
    grid.copyToArray(values, ijk=tuple(low.tolist()))
    np.save(FOLDER / f"{name}.npy", values)
    facts = {
        "name": grid.name,
        "class": grid.gridClass,
        "active": grid.activeVoxelCount(),
        "voxel_size": grid.transform.voxelSize(),
        "corner": grid.transform.indexToWorld((-0.5, -0.5, -0.5)),
    }
    (FOLDER / f"{name}.json").write_text(json.dumps(facts))


def write(name, grid):
    openvdb.write(str(FOLDER / f"{name}.vdb"), [grid])
    record(name, openvdb.readAll(str(FOLDER / f"{name}.vdb"))[0][0])


def noise(shape, at=(0, 0, 0), share=1.0):
    grid = openvdb.FloatGrid()
    values = RANDOM.random(shape) * (RANDOM.random(shape) < share)
    grid.copyFromArray(values.astype(np.float32), ijk=at)
    return grid


def inactive_values():
    """A leaf for each way in which inactive values are stored, and tiles of two sizes."""
    grid = openvdb.FloatGrid(2.0)
    voxels = grid.getAccessor()
    for leaf, others in enumerate([[2], [-2], [5], [2, -2], [2, 5], [5, 6], [5, 6, 7]]):
        for x, y, z in np.ndindex(8, 8, 8):
            voxels.setValueOff((8 * leaf + x, y, z), float(others[(x + y + z) % len(others)]))
        voxels.setValueOn((8 * leaf + 1, 1, 2), 0.25)
    grid.fill((0, 8, 0), (15, 15, 7), 0.5, True)
    grid.fill((16, 8, 0), (31, 15, 7), 0.75, False)
    grid.fill((-128, 0, 0), (-1, 127, 127), 3.0, False)
    grid.fill((-3, 0, -2), (-3, 0, -2), 1.0, True)
    return grid


def write_all():
    write("dense", noise((9, 17, 5)))
    write("sparse", noise((20, 9, 14), (-4100, -3, 120), 0.05))
    streamed = noise((4, 9, 3), (5, 0, -2))
    (FOLDER / "stream.vdb").write_bytes(streamed.__getstate__()[1])  # a file with no index
    record("stream", streamed)
    write("inactive", inactive_values())
    for half in (False, True):
        sphere = openvdb.createLevelSetSphere(7.0, (1, 2, 3), 0.5, 2.0)
        sphere.saveFloatAsHalf = half
        write(f"level set{' half' * half}", sphere)
    solid = openvdb.BoolGrid()
    solid.copyFromArray(RANDOM.random((11, 9, 3)) < 0.5)
    solid.fill((16, 0, 0), (23, 7, 7), True, True)
    write("bool", solid)
    turned = noise((3, 4, 5))
    for name, row in (("turned", [0, -2.4, 1.8, 0]), ("sheared", [0, 0, 3, 0])):
        matrix = [[1, 0, 0, 0], [0, 1.2, 1.6, 0], row, [5, 6, 7, 1]]
        turned.transform = openvdb.createLinearTransform(matrix)
        write(name, turned)
    hollow = openvdb.FloatGrid()
    hollow.fill((2, 3, 4), (4, 4, 4), 1.0, True)
    write("void borders", hollow)


def write_refused():
    first, vectors = noise((3, 4, 5)), openvdb.Vec3SGrid()
    vectors.fill((0, 0, 0), (1, 2, 3), (1.0, 2.0, 3.0), True)
    shared = first.copy()
    first.name, shared.name, vectors.name = "first", "shared", "velocity"
    openvdb.write(str(FOLDER / "several.vdb"), [vectors, first, shared])
    record("several", first)
    openvdb.write(str(FOLDER / "vectors.vdb"), [vectors])
    openvdb.write(str(FOLDER / "empty.vdb"), [openvdb.FloatGrid()])
    huge = openvdb.FloatGrid()
    huge.fill((0, 0, 0), (8191, 4095, 4095), 1.0, True)
    openvdb.write(str(FOLDER / "huge.vdb"), [huge])


def convert_grids():
    """This Python has no torch, so the conversions run with NumPy arrays in place of tensors."""
    package = sys.modules["torch_homo"] = types.ModuleType("torch_homo")  # skips its __init__
    package.__path__ = [str(Path(__file__).parents[2] / "torch_homo")]
    torch = mock.MagicMock(Tensor=type("Tensor", (), {}), from_numpy=lambda array: array)
    sys.modules.update({"torch": torch, "torch_homo._core.memory": mock.Mock()})
    from torch_homo.io.openvdb import from_openvdb, to_openvdb

    write("converted", to_openvdb(np.load(FOLDER / "given.npy"), name="é", cell_size=(1, 2, 3)))
    for name in ("sparse", "level set", "bool"):
        grid = openvdb.readAll(str(FOLDER / f"{name}.vdb"))[0][0]
        np.save(FOLDER / f"{name} converted.npy", from_openvdb(grid))


for path in FOLDER.glob("ours-*.vdb"):
    grid = openvdb.readAll(str(path))[0][0]
    record(path.stem, grid)
    write(f"again-{path.stem}", grid)
write_all()
write_refused()
convert_grids()

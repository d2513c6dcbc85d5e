"""Surface meshes, as trimesh reads them."""

import numpy as np
import pytest
import scipy.ndimage
import torch
import trimesh

from torch_homo import connectivity, voxelize
from torch_homo.io.mesh import save_mesh

from support import cells

i, j, k = np.indices((9, 8, 7))
CELLS = {
    "one voxel": np.ones((1, 1, 1), bool),
    "gyroid": cells.gyroid((16, 12, 14)).numpy(),
    "thin walls": (i == 4) | (j == 0) | (k == 6),
    "thin struts": (i == 4).astype(int) + (j == 3) + (k == 3) >= 2,
    "touching at edges": i == j,
    "touching at corners": (i == j) & (j == k),
    "checkerboard": (i + j + k) % 2 == 0,
    "voids touching at an edge": ~((i == j) & (k == 3)),
    "cavity": ~cells.ball(10, 0.3).numpy(),
    **{f"noise {f}": cells.random_voxels(14, f).numpy() for f in (0.2, 0.5, 0.75)},
}


def saved(path, field, **options):
    """The mesh with equal vertices merged, checked to be closed, oriented and manifold."""
    save_mesh(path, field, **options)
    mesh = trimesh.load_mesh(path)
    assert mesh.is_watertight
    assert mesh.is_winding_consistent
    assert mesh.area_faces.min() > 0
    # The triangles around each vertex must form one fan: merging their corners across shared edges
    # must leave one group per vertex.
    leaving = {edge: corner for corner, edge in enumerate(map(tuple, mesh.edges.tolist()))}
    joined_corners = [
        (corner, leaving[b, a] // 3 * 3 + (leaving[b, a] + 1) % 3)
        for (a, b), corner in leaving.items()
    ]
    assert len(trimesh.graph.connected_components(joined_corners)) == len(mesh.vertices)
    return mesh


@pytest.mark.parametrize("name", CELLS)
def test_the_surface_is_manifold_and_has_the_cell_s_volume(name, tmp_path):
    mesh = saved(tmp_path / "cell.stl", CELLS[name])
    assert mesh.volume == pytest.approx(CELLS[name].sum(), rel=0.02)


@pytest.mark.parametrize("name", CELLS)
def test_the_smooth_surface_has_the_volume_and_the_topology_of_the_voxels(name, tmp_path):
    mesh, steps = (saved(tmp_path / "cell.stl", CELLS[name], smooth=each) for each in (True, False))
    assert mesh.volume == pytest.approx(
        CELLS[name].sum(),
        rel=0.02 if "noise" in name or "touch" in name or "board" in name else 1e-5,
    )
    assert (mesh.body_count, mesh.euler_number) == (steps.body_count, steps.euler_number)
    assert len(mesh.faces) <= 1.5 * len(steps.faces)


@pytest.mark.parametrize("seed", range(6))
def test_the_caps_on_opposite_faces_of_a_smooth_cell_fit(seed, tmp_path):
    random = np.random.default_rng(seed)
    shape = random.integers(1 + 9 * (seed > 1), 20, 3)
    noise = scipy.ndimage.gaussian_filter(random.normal(size=shape), 2, mode="wrap")
    solid = noise > np.median(noise)
    solid[-1], solid[:, -1], solid[:, :, -1] = solid[0], solid[:, 0], solid[:, :, 0]
    solid[-1], solid[:, -1] = solid[0], solid[:, 0]
    mesh = saved(tmp_path / "cell.ply", solid, smooth=True)
    for axis, n in enumerate(shape):
        rims = []
        for end in (0, n):
            on_face = (np.abs(mesh.triangles[:, :, axis] - end) < 0.01).all(1)
            rim = np.intersect1d(mesh.faces[on_face], mesh.faces[~on_face])
            points = np.delete(mesh.vertices[rim], axis, 1)
            inner = (points % np.delete(shape, axis) > 0).all(1)
            rims.append((np.unique(points[inner].round(4), axis=0), mesh.area_faces[on_face].sum()))
        np.testing.assert_allclose(rims[0][0], rims[1][0], atol=2e-4)
        assert rims[0][1] == pytest.approx(rims[1][1], abs=1e-2)


def test_a_smooth_ball_is_round_with_few_triangles(tmp_path):
    mesh = saved(tmp_path / "ball.stl", cells.ball(40, 0.4), smooth=True)
    assert np.abs(np.linalg.norm(mesh.vertices - 20, axis=1) - 16).max() < 0.35
    assert mesh.area == pytest.approx(
        4 * np.pi * 16**2, rel=0.01
    )  # a staircase has half as much more
    assert len(mesh.faces) < 0.3 * 12 * np.pi * 16**2  # that many make up the staircase


@pytest.mark.parametrize("name", ["thin walls", "thin struts", "one voxel"])
def test_smoothing_leaves_walls_and_square_struts_as_they_are(name, tmp_path):
    solid = CELLS[name]
    mesh = saved(tmp_path / "cell.stl", solid, smooth=True, tiles=2)
    assert (np.abs(mesh.face_normals).max(1) == 1).all()
    assert voxelize(mesh, np.multiply(solid.shape, 2)).equal(
        torch.from_numpy(np.tile(solid, (2, 2, 2))).float()
    )


def test_a_plate_stays_flat_around_a_hole_that_becomes_round(tmp_path):
    x, y, z = np.indices((40, 40, 6)) - 19.5
    mesh = saved(tmp_path / "plate.stl", (np.hypot(x, y) > 10) & (np.abs(z + 17) < 1), smooth=True)
    assert set(mesh.triangles[np.abs(mesh.face_normals[:, 2]) > 0.5, :, 2].flat) == {2, 4}
    walls = mesh.triangles[np.abs(mesh.face_normals[:, 2]) < 0.5].reshape(-1, 3)
    rim = np.linalg.norm(walls[:, :2] - 20, axis=1)
    assert np.abs(rim[rim < 15] - 10).max() < 0.35
    assert len(mesh.faces) < 250


def test_oblique_walls_struts_and_hinges_keep_their_thickness(tmp_path):
    x, y, z = np.indices((16, 16, 16))
    wall, strut = (x + y) % 16 < 2, ((x - y) % 16 < 2) & (z == 8)
    hinged = np.abs(y - 8) + np.abs(z - 8) < np.abs(x - 7.5)  # one voxel across at its waist
    for solid in (wall, strut, hinged):
        mesh = saved(tmp_path / "cell.stl", solid, smooth=True)
        fine = voxelize(mesh, 64, bounds=((0, 0, 0), (16, 16, 16)), fractions=True)
        sections = fine.view(16, 4, -1).mean((1, 2)).numpy()
        np.testing.assert_allclose(sections, solid.mean((1, 2)), rtol=0.25)
        assert connectivity(fine, 0.5).spans == connectivity(solid).spans


def winding_numbers(mesh, points):
    """How often the surface wraps each point, from the solid angles of its triangles."""
    a, b, c = (
        trimesh.unitize((mesh.triangles - points[:, None, None]).reshape(-1, 3))
        .reshape(len(points), -1, 3, 3)
        .transpose(2, 0, 1, 3)
    )
    angles = np.arctan2((a * np.cross(b, c)).sum(-1), 1 + (a * b + b * c + c * a).sum(-1))
    return angles.sum(1) / (2 * np.pi)


@pytest.mark.parametrize("suffix", [".stl", ".OBJ", ".ply"])
def test_tiles_and_size_put_each_voxel_in_its_place(suffix, tmp_path):
    solid = np.random.default_rng(1).random((3, 4, 2)) < 0.6
    mesh = saved(tmp_path / "new é" / f"cell{suffix}", solid, tiles=(2, 1, 3), size=(6, 2, 5))
    block = np.tile(solid, (2, 1, 3))
    centres = (np.indices(block.shape).reshape(3, -1).T + 0.5) * (2, 0.5, 2.5)
    assert winding_numbers(mesh, centres) == pytest.approx(1.0 * block.ravel(), abs=1e-6)
    assert mesh.bounds.ravel() == pytest.approx([0, 0, 0, 12, 2, 15])


def test_each_face_connected_piece_is_one_body(tmp_path):
    solid = cells.random_voxels(8, 0.25).numpy()
    assert saved(tmp_path / "cell.ply", solid).body_count == scipy.ndimage.label(solid)[1]


def test_one_size_is_the_longest_edge_and_flat_faces_need_few_triangles(tmp_path):
    mesh = saved(tmp_path / "block.stl", torch.ones(40, 80, 20, requires_grad=True), size=0.01)
    assert mesh.extents == pytest.approx([0.005, 0.01, 0.0025])
    assert len(mesh.faces) <= 8 * (40 + 80 + 20)  # it grows with the edges, not the area


def test_an_stl_s_normals_point_outwards(tmp_path):
    save_mesh(tmp_path / "cube.stl", np.full((1, 1, 1), 255, np.uint8))
    records = np.fromfile(tmp_path / "cube.stl", "(4,3)<f4,<u2", offset=84)["f0"]
    assert (records[:, 0] * (records[:, 1:].mean(1) - 0.5)).sum(1).tolist() == [0.5] * 12


@pytest.mark.parametrize(
    ("name", "field", "options", "cause"),
    [
        ("a.step", np.ones((2, 2, 2)), {}, ".stl"),
        ("a.stl", np.full((2, 2, 2), 0.3), {}, "empty"),
        ("a.stl", np.full((2, 2, 2), -1), {}, "empty"),
        ("a.stl", np.full((2, 2, 2), np.nan), {}, "NaN"),
        ("a.stl", np.ones((2, 2, 2, 2)), {}, "one cell"),
        ("a.stl", np.ones((2, 2, 2)), {"tiles": 0}, "tiles"),
        ("a.stl", np.ones((2, 2, 2)), {"tiles": 4000}, "GB"),
        ("a.stl", np.ones((2, 2, 2)), {"tiles": (1, 1, 5000)}, "fewer tiles"),
        ("a.stl", np.ones((2, 2, 2)), {"size": -1}, "size"),
        ("a.stl", np.ones((2, 2, 2)), {"size": (1, 2)}, "size"),
    ],
)
def test_invalid_input_raises_and_writes_nothing(name, field, options, cause, tmp_path):
    with pytest.raises((ValueError, MemoryError), match=cause):
        save_mesh(tmp_path / name, field, **options)
    assert not list(tmp_path.iterdir())

"""Meshes as CAD programs export them, turned into voxels."""

import numpy as np
import pytest
import torch
import trimesh

import torch_homo as th

from support import cells
from support.smooth_cells import EXACT, UNIT_CELL, function_of, mesh_of, true_error

BCC = mesh_of("bcc", 24)


def shares(mesh, resolution=16, bounds=UNIT_CELL):
    return th.voxelize(mesh, resolution, bounds=bounds, fractions=True)


def assert_near(found, expected, mean=2e-3):
    assert (found - expected).abs().max() < 0.1
    assert (found - expected).abs().mean() < mean


@pytest.mark.parametrize("suffix", [".stl", "-text.STL", ".obj", ".ply", ".3mf"])
def test_each_format_puts_each_voxel_in_its_place(suffix, tmp_path):
    solid = cells.random_voxels(5, 0.6)[:, :4, :3]
    th.save_mesh(tmp_path / "voxels.stl", solid, size=(10, 4, 9))
    mesh, path = trimesh.load_mesh(tmp_path / "voxels.stl"), tmp_path / f"cell é{suffix}"
    mesh.apply_translation([-3, 100, 0.5]).export(path, "stl_ascii" if "text" in suffix else None)
    assert th.voxelize(path, (5, 4, 3)).equal(solid.float())
    assert th.voxelize(str(path), 20).shape == (20, 8, 18)


def test_a_3mf_file_places_its_parts(tmp_path):
    scene = trimesh.Scene()
    for x in (0, 3):
        move = trimesh.transformations.translation_matrix([x, 0, 0])
        scene.add_geometry(trimesh.creation.box(), transform=move)
    scene.export(tmp_path / "parts.3mf")
    for given in (tmp_path / "parts.3mf", scene):
        assert th.voxelize(given, 4).flatten().tolist() == [1, 0, 0, 1]


@pytest.mark.parametrize("name", EXACT)
def test_overlapping_bodies_and_cavities_fill_the_voxels_that_the_function_does(name):
    assert_near(shares(mesh_of(name)), shares(function_of(name)), 4e-3)


@pytest.mark.parametrize("seed", range(4))
def test_any_convex_body_has_its_volume_and_centroid(seed):
    hull = trimesh.convex.convex_hull(np.random.default_rng(seed).random((12, 3)))
    field = shares((torch.from_numpy(hull.vertices.copy()), hull.faces), (13, 20, 17)).double()
    assert field.mean() == pytest.approx(hull.volume, rel=1e-3)
    centroid = [(field.numpy() * t).mean() / field.mean() for t in cells.centres(field.shape)]
    np.testing.assert_allclose(centroid, hull.center_mass, atol=1e-3)


def flawed(kind, mesh, random):
    vertices, faces = mesh.vertices, mesh.faces.copy()
    some = random.random(len(faces)) < 0.03
    if kind == "holes":
        return vertices, faces[~some]
    if kind == "turned triangles":
        faces[::3] = faces[::3, ::-1].copy()
    if kind == "inside out":
        faces = faces[:, ::-1]
    if kind == "doubled triangles":
        faces = np.concatenate([faces, faces[some], [[0, 0, 1]]])
    if kind == "cracks":  # each triangle has its own corners
        vertices = vertices[faces].reshape(-1, 3) + 1e-6 * random.normal(size=(faces.size, 3))
        faces = np.arange(faces.size).reshape(-1, 3)
    if kind == "T-junctions":
        vertices, faces = trimesh.remesh.subdivide(vertices, faces, np.flatnonzero(some))
    return vertices, faces


@pytest.mark.parametrize(
    "kind",
    ["holes", "turned triangles", "inside out", "doubled triangles", "cracks", "T-junctions"],
)
@pytest.mark.parametrize(
    "mesh", [BCC, trimesh.creation.icosphere(3, 0.4).apply_translation([0.5] * 3)]
)
def test_the_flaws_of_an_export_change_nothing(kind, mesh):
    assert_near(shares(flawed(kind, mesh, np.random.default_rng(0))), shares(mesh), 5e-4)


def test_a_mended_mesh_is_noted_and_solved():
    found = th.homogenize_shape(flawed("holes", mesh_of("void"), np.random.default_rng(1)))
    assert true_error(found.C, EXACT["void"][1]) <= 2 * found.error <= 0.02
    assert "mended" in found.notes[0]


def test_a_slightly_thicker_strut_is_not_taken_for_symmetric():
    def frame(radius):
        ends = [(0.5 - 0.6 * axis, 0.5 + 0.6 * axis) for axis in np.eye(3)]
        rods = (trimesh.creation.cylinder(r, segment=e) for r, e in zip(radius, ends, strict=True))
        return th.homogenize_shape(trimesh.util.concatenate(list(rods)), 1.0, bounds=UNIT_CELL)

    even, uneven = frame([0.15] * 3), frame([0.15, 0.15, 0.1515])
    assert (even.symmetry, uneven.symmetry) == ("reflect6", "reflect3")
    assert 1.01 < uneven.C[2, 2] / uneven.C[0, 0] < 1.02  # its section is 2% larger


def test_struts_that_stick_out_of_the_cell_get_a_note():
    with pytest.warns(th.AccuracyWarning):
        found = th.homogenize_shape(BCC, 1.0, max_resolution=64)
    assert "barely reaches the faces along x, y, z" in found.notes[0]


def test_a_surface_without_an_inside_is_refused(tmp_path):
    th.save_mesh(tmp_path / "cell.stl", cells.gyroid(12), smooth=True)
    mesh = trimesh.load_mesh(tmp_path / "cell.stl")
    without_caps = mesh.faces[(mesh.triangles_center % 12 > 1e-4).all(1)]
    with pytest.raises(ValueError, match=r"not closed.*with caps"):
        th.voxelize((mesh.vertices, without_caps), 8)


@pytest.mark.parametrize(
    ("mesh", "cause"),
    [
        ((np.eye(3), [[0, 1, 3]]), "count from 0"),
        ((np.eye(3), np.zeros((0, 3), int)), "no triangles"),
        ((np.eye(3), [[0.0, 1, 2]]), "integer faces"),
        ((np.eye(3) * np.nan, [[0, 1, 2]]), "NaN"),
        ((np.eye(3) * [1, 1, 0], [[0, 1, 2]]), "flat"),
        ("cell.step", "must end in .stl"),
    ],
)
def test_a_bad_mesh_is_refused(mesh, cause):
    with pytest.raises(ValueError, match=cause):
        th.voxelize(mesh, 4)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("cp1252", "\r")])
def test_a_text_file_may_come_from_any_editor(encoding, newline, tmp_path):
    box = trimesh.creation.box([3, 2, 1])
    texts = {
        "cell.obj": box.export(file_type="obj", header=None) + "# Würfel\n",
        "cell.stl": box.export(file_type="stl_ascii").replace("solid", "solid Würfel"),
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text, encoding, newline=newline)
        assert shares(tmp_path / name, 3, None).equal(torch.ones(3, 2, 1))


def test_a_text_stl_may_hold_several_bodies_but_no_half_of_one(tmp_path):
    boxes = (trimesh.creation.box().apply_translation([x, 0, 0]) for x in (0, 3))
    text = "".join(box.export(file_type="stl_ascii") for box in boxes)
    (path := tmp_path / "bodies.stl").write_text(text)
    assert th.voxelize(path, 4).flatten().tolist() == [1, 0, 0, 1]
    path.write_text(text[:-200])
    with pytest.raises(ValueError, match="cut short"):
        th.voxelize(path, 4)


@pytest.mark.parametrize("suffix", [".stl", ".obj", ".ply", ".3mf"])
@pytest.mark.parametrize("kept", [0, 0.1, 0.6, 0.9])
def test_a_truncated_file_is_refused(suffix, kept, tmp_path):
    trimesh.creation.icosphere(3).export(path := tmp_path / f"cell{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"damaged|not closed"):
        th.voxelize(path, 4)

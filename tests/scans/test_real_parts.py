"""What a scan says about the part behind its voxels: contacts, errors, tortuosity and grains."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
import torch

import torch_homo as th
from torch_homo.scans import Scan

from support import assembled, cells
from support.phase_cases import COPPER
from support.ranks import run
from support.smooth_cells import EXACT, function_of

BOTH = ["elasticity", "conduction"]
CUBES = np.kron([[[1, 0], [0, 0]], [[0, 0], [0, 1]]], np.ones((6, 6, 6))).astype(bool)


def rests_on_contacts(result):
    return any("rests on contacts at a bare edge or corner" in note for note in result.notes)


def with_faces_glued(solid, size):
    """C or k of voxels that each have their own corners, tied together only across shared faces."""
    voxels = np.argwhere(solid)
    number = np.cumsum(solid).reshape(solid.shape) - 1
    ties = [
        (8 * n + k, 8 * number[other] + k - (4 >> axis))
        for n, voxel in enumerate(voxels)
        for axis in range(3)
        if solid[other := tuple((voxel + np.eye(3, dtype=int)[axis]) % solid.shape)]
        for k in range(8)
        if k & 4 >> axis
    ]
    graph = scipy.sparse.coo_array((np.ones(len(ties)), np.transpose(ties)), (8 * len(voxels),) * 2)
    count, nodes = scipy.sparse.csgraph.connected_components(graph, directed=False)
    B, D = np.array(list(assembled.strain_matrices(np.ones(3)))), assembled.isotropic()
    if size == 3:
        B, D = B[:, [0, 5, 4], ::3], np.eye(3)
    width = B.shape[-1] // 8
    K, f = np.zeros((width * count,) * 2), np.zeros((width * count, size))
    for dofs in (width * nodes.reshape(-1, 8, 1) + np.arange(width)).reshape(len(voxels), -1):
        np.add.at(K, np.ix_(dofs, dofs), (B.swapaxes(1, 2) @ D @ B).mean(0))
        np.add.at(f, dofs, (B.swapaxes(1, 2) @ D).mean(0))
    return (len(voxels) * D - f.T @ np.linalg.pinv(K, 1e-10, hermitian=True) @ f) / solid.size


def test_cubes_that_touch_at_a_corner_get_a_note_and_conduct_nothing_without_it():
    joined = Scan(CUBES, physics="conduction").homogenize()
    assert rests_on_contacts(joined)
    assert joined.conductivity.trace() > 0.01
    apart = Scan(CUBES, physics=BOTH, corner_contacts=False).homogenize()
    assert [apart.conductivity.any(), apart.stiffness.any(), rests_on_contacts(apart)] == [
        False
    ] * 3


def test_contacts_that_carry_nothing_get_no_note():
    solid = cells.strut_grid(24, 0.2).numpy()
    solid[11, 11, 11] = solid[12, 12, 12] = True
    assert not rests_on_contacts(Scan(solid, physics=BOTH).homogenize())


@pytest.mark.parametrize(
    ("shape", "mirror"),
    [((5, 4, 6), False), ((8, 9, 1), False), ((4, 3, 3), True), ((2, 5, 20), False)],
)
def test_without_corner_contacts_only_faces_join_the_voxels(shape, mirror, device):
    scan = Scan(
        np.random.default_rng(3).random(shape) < 0.62,
        physics=BOTH,
        mirror=mirror,
        corner_contacts=False,
    )
    found = scan.homogenize(dtype=torch.float64, device=device)
    np.testing.assert_allclose(found.stiffness, with_faces_glued(scan.solid, 6), atol=1e-7)
    np.testing.assert_allclose(found.conductivity, with_faces_glued(scan.solid, 3), atol=1e-7)
    assert found.conductivity.trace() < 0.995 * th.conductivity(scan.solid).trace()


def test_a_large_sparse_cell_and_an_odd_mirror_leave_them_out_too():
    solid = np.zeros((49, 49, 49), bool)
    for i in range(4):  # rods along z, each of which touches the next along an edge
        solid[6 * i : 6 * i + 6, 6 * i : 6 * i + 6] = i < 3
    solid[18:31, 18:31] = True
    solid |= solid[::-1] | solid[:, ::-1] | solid[::-1, ::-1]
    for symmetry in (None, "reflect3"):
        k = Scan(solid, conductivity=1, corner_contacts=False).homogenize(symmetry=symmetry)
        np.testing.assert_allclose(k.conductivity, np.diag([0, 0, solid.mean()]), atol=1e-6)


def _on_ranks(ranks, path):
    results = [
        Scan(
            th.io.read(path, ranks=ranks), conductivity=1, corner_contacts=each, ranks=ranks
        ).homogenize(estimate_error=True)
        for each in (True, False)
    ]
    return [(r.conductivity, r.error_of(lambda x: x.conductivity), r.notes) for r in results]


def test_ranks_agree_with_one_process(tmp_path):
    np.save(
        path := tmp_path / "cell.npy", solid := np.random.default_rng(0).random((9, 6, 7)) < 0.5
    )
    for part in run(2, _on_ranks, path, timeout=60):
        for each, (k, error, notes) in zip((True, False), part, strict=True):
            alone = Scan(solid, conductivity=1, corner_contacts=each).homogenize(
                estimate_error=True
            )
            np.testing.assert_allclose(k, alone.conductivity, atol=1e-4)
            np.testing.assert_allclose(error, alone.error_of(lambda x: x.conductivity), atol=2e-4)
            assert notes == alone.notes


def test_the_estimated_error_has_the_size_of_the_true_one_and_falls_with_the_voxels():
    errors = []
    for n in (32, 64):
        x, y, z = cells.centres(n)
        scanned = function_of("void")((x + 0.113) % 1, (y + 0.271) % 1, (z + 0.349) % 1) > 0
        result = Scan(scanned).homogenize(estimate_error=True)
        errors.append(result.error_of(lambda each: each.stiffness[0, 0]).item())
        assert 1 / 3 < abs(result.stiffness[0, 0] - EXACT["void"][1][0, 0]) / errors[-1] < 3
    assert errors[1] < errors[0]


def test_a_mirrored_scan_is_halved_before_it_is_mirrored():
    labels = np.random.default_rng(0).integers(1, 3, (7, 6, 1))
    options = {"mirror": True, "conductivity": {1: 1, 2: 9}}
    for first, found in enumerate(Scan(labels, **options).homogenize(estimate_error=True).coarser):
        half = th.scans.mirror(labels[first::2, first::2])
        k = th.conductivity(np.where(half == 1, 1.0, 9), cell_size=(7, 6, 1))
        np.testing.assert_allclose(found.conductivity, k, atol=1e-3)
    with pytest.raises(ValueError, match="pass estimate_error=True"):
        Scan(CUBES).homogenize().error_of(lambda each: each.stiffness)


def test_tortuosity_is_one_in_straight_channels_and_two_along_diagonals():
    x, y, _ = np.indices((96, 96, 1))
    straight = Scan(1 + (y < 24), conductivity={1: None, 2: 7.0}).homogenize()
    assert straight.tortuosity.tolist() == pytest.approx([1, np.inf, 1])
    assert straight.formation_factor.tolist() == pytest.approx([4, np.inf, 4])
    oblique = Scan((x + y) % 96 < 48, conductivity=3).homogenize()
    assert oblique.tortuosity.tolist() == pytest.approx([2, 2, 1], rel=0.02)
    assert Scan(1 + (y < 24), conductivity={1: 1, 2: 7}).homogenize().tortuosity is None


def test_labels_are_rotated_by_their_rows_and_a_fluid_is_no_solid():
    labels, angles = (
        np.random.default_rng(0).integers(0, 5, (4, 5, 3)),
        np.random.default_rng(1).random((4, 3)),
    )
    materials = {range(4): COPPER, 4: th.Fluid(2)}
    scan = Scan(labels, material=materials, orientation=th.Orientation(bunge=angles))
    weights, each = np.stack([labels < 4, labels == 4]), th.Orientation(bunge=angles[labels % 4])
    C = th.homogenize(weights, [COPPER, th.Fluid(2)], orientation=each)
    np.testing.assert_allclose(scan.homogenize().stiffness, C, atol=0.02)
    stress = scan.local_fields([1, 0, 0, 0, 0, 0]).stress
    np.testing.assert_allclose(stress.mean((1, 2, 3)), C[0], atol=0.1)
    assert scan.volume == (labels < 4).mean()


ROWS = th.Orientation(bunge=np.zeros((1, 3)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"material": {range(2): COPPER}, "orientation": ROWS}, "no row for label 1"),
        ({"material": COPPER, "orientation": ROWS}, "needs materials by label"),
        ({"material": {range(2): COPPER}, "orientation": ROWS, "mirror": True}, "leave it out"),
        (
            {"material": {range(2): COPPER}, "orientation": np.zeros((2, 3))},
            "must be an Orientation",
        ),
        ({"expansion": 1, "corner_contacts": False}, "not expansion"),
        ({"corner_contacts": "no"}, "corner_contacts must be one of"),
    ],
)
def test_what_does_not_go_together_is_refused(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        Scan(CUBES, **arguments)


def test_local_fields_need_the_contacts():
    with pytest.raises(ValueError, match="not strain="):
        Scan(CUBES, corner_contacts=False).local_fields([1, 0, 0, 0, 0, 0])

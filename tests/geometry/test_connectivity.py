"""Connectivity: solid pieces, the axes that they span, and closed cavities."""

import itertools

import numpy as np
import pytest
import torch

import torch_homo as th


def test_a_box_with_a_loose_ball_in_it():
    solid = torch.ones(8, 9, 10, dtype=torch.bool)
    solid[1:7, 1:8, 1:9] = False
    solid[3:5, 3:5, 3:5] = True
    found = th.connectivity(solid.roll((4, 5, 6), (0, 1, 2)))  # the ball lies on the cell's corner
    assert (found.pieces, found.loose_pieces, found.cavities) == (2, 1, 1)
    assert found.loose_volume == 8 / 720
    assert found.cavity_volume == (6 * 7 * 8 - 8) / 720
    assert not found.connected
    assert th.connectivity(found.largest).connected
    assert "loose: 1 " in str(found)


def test_a_piece_that_only_touches_both_faces_does_not_span():
    solid = np.zeros((6, 5, 4))
    solid[:3, 1, 1] = solid[2, 1:4, 1] = solid[2:, 3, 1] = 255
    assert th.connectivity(solid).spans == (False, False, False)
    solid[5, 1:4, 1] = 255
    assert th.connectivity(solid).spans == (True, False, False)


def test_voxels_that_share_only_an_edge_are_not_connected():
    found = th.connectivity(torch.eye(4)[..., None])
    assert (found.pieces, found.spans) == (4, (False, False, True))


def test_empty_and_full_cells():
    assert th.connectivity(torch.ones(1, 2, 3)).connected
    empty = th.connectivity(torch.zeros(2, 2, 2))
    assert (empty.pieces, empty.cavities, empty.largest.any()) == (0, 0, False)


def flood(mask):
    """Each piece's size and spanned axes, by a flood fill of the infinite periodic lattice."""
    reached, pieces = {}, []
    for first in map(tuple, np.argwhere(mask)):
        if first in reached:
            continue
        reached[first], waiting, spans = np.array(first), [first], np.zeros(3, bool)
        for voxel in waiting:
            for step, sign in itertools.product(np.eye(3, dtype=int), (1, -1)):
                place = reached[voxel] + sign * step
                if (other := tuple(place % mask.shape)) in reached:
                    spans |= reached[other] != place
                elif mask[other]:
                    reached[other] = place
                    waiting.append(other)
        pieces.append((len(waiting), spans))
    return pieces


@pytest.mark.parametrize("seed", range(12))
def test_random_cells_agree_with_a_flood_fill(seed):
    random = np.random.default_rng(seed)
    mask = random.random(random.integers(2, 8, 3)) < random.choice([0.3, 0.4, 0.7])
    found, solid, void = th.connectivity(mask), flood(mask), flood(~mask)
    assert found.pieces == len(solid)
    assert found.spans == tuple(np.any([spans for _, spans in solid], 0))
    assert found.loose_volume == sum(size for size, spans in solid if not spans.any()) / mask.size
    assert found.cavities == sum(not spans.any() for _, spans in void)
    assert found.largest.sum() == max(size for size, _ in solid)


def test_a_grey_field_needs_a_threshold():
    grey = torch.linspace(0, 1, 8).view(2, 2, 2)
    with pytest.raises(ValueError, match="threshold"):
        th.connectivity(grey)
    assert th.connectivity(grey, 0.5).spans == (False, True, True)

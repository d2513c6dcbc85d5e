"""The channels that let a ball into every pore."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_homo as th
from torch_homo._solver.symmetry import orbits
from torch_homo.geometry._drainage import Drainage

from support import drainage


def box(n=16):
    solid = np.ones((n, n, n), bool)
    solid[1:-1, 1:-1, 1:-1] = False
    return solid


def drilled(solid, diameter, symmetry=None, cost=None, kept=None):
    """The whole cell with its channels drilled and its pockets filled."""
    ball = Drainage(solid.shape, symmetry, diameter / 2)
    own, cost, kept = (
        None if each is None else orbits.reduce(torch.from_numpy(each), symmetry).numpy()
        for each in (solid, solid if cost is None else cost, kept)
    )
    own = own & ~ball.first_pore(own, kept)
    own &= ~ball.channels(own, cost, kept)
    own |= ball.pockets(own)
    return orbits.unfold(torch.from_numpy(own), solid.shape).numpy(), ball.is_drained(own)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("symmetry", "shape"),
    [
        (None, (14, 17, 12)),
        ("reflect3", (21, 16, 19)),
        ("reflect6", (23, 23, 23)),
        ("reflect6", (24, 24, 24)),
        ("rotate3", (20, 20, 20)),
    ],
)
def test_any_foam_is_drained_and_keeps_its_symmetry(symmetry, shape, seed):
    random = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(random.normal(size=shape), random.uniform(1, 2.5), mode="wrap")
    level = th.symmetrize(torch.from_numpy(noise), symmetry).numpy()
    solid, diameter = level > np.quantile(level, random.uniform(0.15, 0.3)), 2 + seed % 4
    found, drained = drilled(solid, diameter, symmetry)
    assert drained
    assert drainage.faults(found, diameter) == []
    assert np.array_equal(th.symmetrize(torch.from_numpy(found).float(), symmetry), found)
    verdict = Drainage(shape, None, diameter / 2).is_drained(solid)
    assert not (verdict and drainage.faults(solid, diameter))


def test_a_box_gets_one_hole_of_the_ball_s_size_where_it_costs_least():
    solid, cost = box(), box().astype(float)
    assert drainage.faults(solid, 4) == ["a pore is closed to the ball", "a cavity is closed"]
    cost[3:7, :, 8:12] *= 0.5
    found, _ = drilled(solid, 4, cost=cost)
    expected = solid.copy()
    expected[3:7, :, 8:12] = False
    assert np.array_equal(found, expected)
    assert drainage.faults(found, 4) == []
    assert drainage.faults(found, 5) == ["a pore is closed to the ball"]


def test_under_a_symmetry_the_holes_lie_where_they_have_the_fewest_images():
    found, _ = drilled(box(24), 4, "reflect6")
    assert (box(24) & ~found).sum() == 3 * 2 * 16
    assert not found[:, 10:14, 10:14].any()


def test_no_channel_cuts_what_is_kept():
    solid, kept = box(), box()
    kept[5:11, 5:11] = False
    found, drained = drilled(solid, 4, cost=1.0 * (solid & ~kept), kept=kept)
    assert drained
    assert found[kept].all()
    assert not drilled(solid, 4, kept=solid)[1]


def test_a_bulge_behind_a_crack_is_filled_and_an_open_slit_is_not():
    solid = np.ones((24, 24, 24), bool)
    solid[:8] = False
    solid[8:12, 6, 6] = solid[12:18, 3:9, 3:9] = False  # the crack and the bulge
    solid[8:20, 16:18, 12:20] = False
    found, drained = drilled(solid, 8)
    assert drained
    assert found[12:18, 3:9, 3:9].all()
    assert not found[8:20, 16:18, 12:20].any()


def test_a_full_cell_gets_a_channel():
    found, drained = drilled(np.ones((12, 12, 12), bool), 4)
    assert drained
    assert (~found).sum() == 12 * 16

"""Irregular cells of several families, from a size and a seed. Most of them are hard to solve."""

import numpy as np
import torch
from scipy import ndimage, spatial

import torch_homo as th


def _noise(random, n, width):
    level = ndimage.gaussian_filter(random.normal(size=(n, n, n)), width, mode="wrap")
    return level / level.std()


def _highest(level, fraction):
    return torch.from_numpy(level > np.quantile(level, 1 - fraction)).float()


def _nearest(points, n, count=1):
    """Each voxel's distances to the nearest points of a periodic set, and those points' numbers."""
    tree, plane = spatial.KDTree(points % n % n, boxsize=n), np.indices((1, n, n)).reshape(3, -1).T
    distances, numbers = np.empty((count, n, n * n)), np.empty((count, n, n * n), np.int32)
    for x in range(n):
        found = tree.query(np.add(plane, (x + 0.5, 0.5, 0.5)), [*range(1, count + 1)], workers=-1)
        distances[:, x], numbers[:, x] = (each.T for each in found)
    return distances.reshape(count, n, n, n), numbers.reshape(count, n, n, n)


def open_foam(random, n, pore, fraction=None):
    """Struts along the edges of random Voronoi cells that are about ``pore`` voxels wide."""
    distances, _ = _nearest(n * random.random((round((n / pore) ** 3) + 4, 3)), n, 3)
    return _highest(distances[0] - distances[2], fraction or random.uniform(0.06, 0.15))


def blobs(random, n):
    """Smoothed noise near its percolation threshold: winding members with many dead ends."""
    return _highest(_noise(random, n, random.uniform(1.5, 4)), random.uniform(0.18, 0.3))


def bone(random, n):
    """Plates and rods that are drawn out along one axis."""
    widths = random.permutation([1.5, 2, 5]) * random.uniform(0.8, 1.3)
    return _highest(_noise(random, n, widths), random.uniform(0.2, 0.3))


def foam(random, n):
    """An open foam whose struts are one or two voxels thick. Many hinge on a voxel's edge."""
    return open_foam(random, n, 14)


def fibres(random, n):
    """A mat of straight fibres that lie nearly in a plane, and touch where they cross."""
    radius, axis = random.uniform(1.3, 2.5), np.ones((n, n, n), bool)
    for _ in range(round(random.uniform(0.12, 0.25) * n**2 / (np.pi * radius**2))):
        direction = random.normal(size=3) * [1, 1, 0.3]
        line = np.arange(0, n, 0.5)[:, None] * direction / np.linalg.norm(direction)
        axis[tuple(((n * random.random(3) + line) % n).astype(int).T % n)] = False
    distances, _ = _nearest(np.argwhere(~axis) + 0.5, n)
    return torch.from_numpy(distances[0] < radius).float()


def grains(random, n):
    """Overlapping balls, as in a loosely sintered powder: many of their necks are thin."""
    radius = random.uniform(3, 5)
    count = round(random.uniform(0.4, 0.55) * n**3 / (4.2 * radius**3))
    distances, _ = _nearest(n * random.random((count, 3)), n)
    return torch.from_numpy(distances[0] < radius).float()


def cracks(random, n):
    """A solid in which most of the faces between random grains have opened."""
    count = round((n / 12) ** 3) + 4
    distances, numbers = _nearest(n * random.random((count, 3)), n, 2)
    opened = (random.random((count, count)) < 0.75)[numbers.min(0), numbers.max(0)]
    return torch.from_numpy(~opened | (distances[1] - distances[0] > 2)).float()


def inclusions(random, n):
    """Stiff, irregular particles that float in a far softer matrix."""
    stiff = _highest(_noise(random, n, random.uniform(1.5, 3)), random.uniform(0.08, 0.14))
    return stiff + 10 ** random.uniform(-6, -3)


def network(random, n):
    """What a half-trained network puts out: grey blobs through SIMP."""
    level = _noise(random, n, random.uniform(1.5, 3)) - random.uniform(0.6, 1)
    return th.simp(torch.from_numpy(random.uniform(4, 30) * level).float().sigmoid())


FAMILIES = {
    make.__name__: make for make in (blobs, bone, foam, fibres, grains, cracks, inclusions, network)
}


def microstructure(family, n, seed):
    """A float32 field of ``n`` cubed voxels. The seed also picks the family's parameters."""
    return FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]), n)

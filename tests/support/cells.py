"""Cells that tests and benchmarks rebuild from their formulas."""

import numpy as np
import torch


def centres(shape):
    """The voxel centres of the unit cell, as three arrays that broadcast."""
    shape = (shape,) * 3 if isinstance(shape, int) else shape
    return np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij", sparse=True)


def gyroid(shape, planes=slice(None)):
    x, y, z = (2 * np.pi * t for t in centres(shape))
    x = x[planes]
    level = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return torch.from_numpy(np.abs(level) < 0.46)


def strut_grid(n, radius=0.1):
    """Round struts along the cell's 12 edges. It bends in shear."""
    x, y, z = (np.minimum(t, 1 - t) ** 2 for t in centres(n))
    return torch.from_numpy(np.minimum(np.minimum(x + y, y + z), z + x) < radius**2)


def bent_struts(n, radius=0.03):
    """Thin struts that wave from face to face, so that every load bends them."""
    x, y, z = centres(n)
    solid = np.zeros((n, n, n), bool)
    for along, side, other in ((x, y, z), (y, z, x), (z, x, y)):
        wave = 0.5 + 0.2 * np.sin(2 * np.pi * along)
        solid |= (side - wave) ** 2 + (other - 0.5) ** 2 < radius**2
    return torch.from_numpy(solid)


def random_voxels(n, fraction, seed=7):
    return torch.from_numpy(np.random.default_rng(seed).random((n, n, n)) < fraction)


def ball(n, radius):
    return torch.from_numpy(sum((t - 0.5) ** 2 for t in centres(n)) < radius**2)

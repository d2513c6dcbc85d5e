"""Cells that tests and benchmarks rebuild from their formulas."""

import numpy as np
import torch

import torch_homo as th

#: The kinds of `initial_density` that are flat walls.
PLATES = ("plates100", "plates110", "plates111", "plates100-111")


def centres(shape):
    """The voxel centres of the unit cell, as three arrays that broadcast."""
    shape = (shape,) * 3 if isinstance(shape, int) else shape
    return np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij", sparse=True)


def gyroid(shape, planes=slice(None)):
    """A gyroid sheet that fills about 30% of the cell. ``planes`` selects a slab along x."""
    x, y, z = (2 * np.pi * t for t in centres(shape))
    x = x[planes]
    level = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    return torch.from_numpy(np.abs(level) < 0.46)


def strut_grid(n, radius=0.1):
    """Round struts along the cell's 12 edges. The struts bend under shear."""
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


def spinodal(n, fraction=0.2):
    """The highest ``fraction`` of periodic noise, smoothed by a Gaussian of three voxels.

    Its thin, winding members lie close together without touching, which makes plain multigrid slow.
    """
    from scipy import ndimage  # not at the top: it would add to the benchmarks' peak memory

    noise = np.random.default_rng(5).normal(size=(n, n, n))
    level = ndimage.gaussian_filter(noise, 3, mode="wrap")
    return torch.from_numpy(level > np.quantile(level, 1 - fraction))


def random_voxels(n, fraction, seed=7):
    """Each voxel is solid with the probability ``fraction``."""
    return torch.from_numpy(np.random.default_rng(seed).random((n, n, n)) < fraction)


def ball(n, radius):
    """A ball at the centre of the unit cell."""
    return torch.from_numpy(sum((t - 0.5) ** 2 for t in centres(n)) < radius**2)


def binary_start(kind, shape, volume, symmetry="reflect6", seed=0, **options):
    """A start of `optimize`, binarized at its volume: the design without any optimization."""
    density = th.initial_density(shape, volume, kind, symmetry, seed, **options)
    return th.binarize(density, volume, symmetry)

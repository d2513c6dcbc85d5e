"""Otsu's threshold: the one that parts a scan's values into the two most distinct classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..io.volume import Array
from ._slabs import Layout

_BINS = 1 << 16


class Cut(NamedTuple):
    """A threshold, and the share of the voxels that reach it."""

    threshold: float
    share: float


def otsu(values: Array, layout: Layout) -> Cut | None:
    """The cut with the greatest variance between its classes; None if all values are alike."""
    own_ends = [(x.min(), x.max()) for plane in values if (x := _finite(plane)).size]
    ends = [end for part in layout.collect(np.ravel(own_ends).tolist()) for end in part]
    if not ends or (low := min(ends)) == (high := max(ends)):
        return None
    # Whole numbers of up to 16 bits get a bin each.
    whole = values.dtype.kind != "f" and high - low < _BINS
    width = 1.0 if whole else (high - low) / (_BINS - 1)
    own = np.zeros(_BINS, np.int64)
    for plane in values:
        own += np.bincount(((_finite(plane) - low) / width).astype(np.int64), minlength=_BINS)
    counts = np.sum(layout.collect(own.tolist()), 0)
    bins = np.flatnonzero(counts)
    shares = counts[bins] / counts.sum()
    below, moment = np.cumsum(shares)[:-1], np.cumsum(shares * bins)
    best = int(np.argmax((moment[-1] * below - moment[:-1]) ** 2 / (below * (1 - below))))
    middle = (bins[best] + 1 + bins[best + 1]) / 2  # of the empty bins between the classes
    return Cut(float(low + width * (np.floor(middle) if whole else middle)), 1 - float(below[best]))


def _finite(plane: Array) -> Array:
    return np.asarray(plane[np.isfinite(plane)], np.float64)

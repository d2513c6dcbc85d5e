"""Counting the labels of a segmented field, and listing them in messages."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection

import numpy as np

from ..io.volume import Array
from ._slabs import Layout

_MOST_LISTED = 40


def are_whole(values: Array, layout: Layout) -> bool:
    """Whether all values are whole numbers, and so can be labels."""
    whole = ((np.isfinite(plane) & (plane == plane.round())).all() for plane in values)
    return values.dtype.kind != "f" or all(layout.collect(all(whole)))


def fractions(values: Array, layout: Layout) -> dict[int, float]:
    """Each label's share of the voxels, in rising order of the labels."""
    own, totals = Counter[int](), Counter[int]()
    for plane in values:  # np.unique sorts a copy, which for the whole field may not fit
        found, voxels = np.unique(plane, return_counts=True)
        own.update(dict(zip(map(int, found), voxels.tolist(), strict=True)))
    for pairs in layout.collect(list(own.items())):
        totals.update(dict(pairs))
    total = totals.total()
    return {label: totals[label] / total for label in sorted(totals)}


def named(labels: Collection[int]) -> str:
    """Text such as ``label 3`` or ``labels 0, 5-9 and 255``."""
    words = []
    for _, pairs in itertools.groupby(enumerate(sorted(labels)), lambda pair: pair[1] - pair[0]):
        run = [str(label) for _, label in pairs]
        words += run if len(run) < 5 else [f"{run[0]}-{run[-1]}"]
    if len(words) > _MOST_LISTED:
        first = ", ".join(words[:_MOST_LISTED])
        return f"labels {first}, ..., {words[-1]} ({len(labels):,} in all)"
    return f"label{'s' * (len(labels) > 1)} {enumerated(words)}"


def enumerated(words: list[str]) -> str:
    """Text such as ``a, b and c``."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))

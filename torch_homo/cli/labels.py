"""The labels of a segmented field: which it has, and how flags and messages spell them."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from .._distributed.ranks import ALONE, Ranks
from ..io.volume import Array

_RANGE = r"\s*(-?\d+)\s*(?:-\s*(-?\d+)\s*)?"
_PREFIX = re.compile(rf"{_RANGE}(,{_RANGE})*=", re.ASCII)
_CHUNK = 1 << 20
_MOST_LISTED = 40


def count(values: Array, ranks: Ranks = ALONE) -> Counter[int] | None:
    """The voxels of each label in all ranks' slabs, or None unless all are whole numbers."""
    own = _count(values)
    if ranks.any(own is None) or own is None:
        return None
    return sum((Counter(dict(pairs)) for pairs in ranks.all_gather(list(own.items()))), Counter())


def _count(values: Array) -> Counter[int] | None:
    counts: Counter[int] = Counter()
    for chunk in np.nditer(values, ["external_loop", "buffered"], buffersize=_CHUNK):
        found, voxels = np.unique(chunk, return_counts=True)
        if found.dtype.kind == "f" and not (np.isfinite(found) & (found == found.round())).all():
            return None
        counts.update(dict(zip(map(int, found.tolist()), voxels.tolist(), strict=True)))
    return counts


def split(text: str) -> tuple[tuple[range, ...] | None, str]:
    """The labels of ``1,4-9=VALUE``, if it starts with any, and the value."""
    if (prefix := _PREFIX.match(text)) is None:
        return None, text
    ends = re.findall(_RANGE, prefix[0])
    ranges = tuple(range(int(first), int(last or first) + 1) for first, last in ends)
    if not all(ranges):
        raise ValueError("a range of labels must run upwards, as in 1-200")
    return ranges, text[prefix.end() :]


def listed(labels: Iterable[int]) -> str:
    """Such as ``0, 5-9 and 255``."""
    ordered, words = sorted(labels), []
    for _, pairs in itertools.groupby(enumerate(ordered), lambda pair: pair[1] - pair[0]):
        run = [str(label) for _, label in pairs]
        words += run if len(run) < 5 else [f"{run[0]}-{run[-1]}"]
    if len(words) > _MOST_LISTED:
        return f"{', '.join(words[:_MOST_LISTED])}, ..., {words[-1]} ({len(ordered):,} in all)"
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def named(labels: Iterable[int]) -> str:
    """Such as ``label 3`` or ``labels 3 and 4``."""
    ordered = list(labels)
    return f"label{'s' * (len(ordered) > 1)} {listed(ordered)}"

"""A field cut along x into one slab for each rank.

Nothing here is differentiable, and every method that takes a field communicates.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import memory
from .._core.boundaries import image
from .ranks import ALONE, Ranks


@dataclass(frozen=True)
class Slabs:
    """Rank r has the planes from ``bounds[r]`` up to, but not including, ``bounds[r + 1]``."""

    ranks: Ranks
    bounds: tuple[int, ...]

    @classmethod
    def deal(cls, planes: int, ranks: Ranks = ALONE) -> Slabs:
        """Nearly equal slabs; ValueError if a rank would get none.

        An even number of planes is split in pairs, since multigrid coarsens such slabs fastest.
        """
        if planes < ranks.size:
            raise ValueError(
                f"the cell has {planes} planes along x to solve for (mirror symmetry halves "
                f"them), which is too few for {ranks.size} ranks; use at most {planes}"
            )
        unit = 2 if planes % 2 == 0 and planes >= 2 * ranks.size else 1
        shares = (r * (planes // unit) // ranks.size for r in range(ranks.size + 1))
        return cls(ranks, tuple(unit * share for share in shares))

    @classmethod
    def holding(cls, own: int, ranks: Ranks) -> Slabs:
        """The slabs of :meth:`deal`, given that this rank has ``own`` planes of them."""
        lengths = ranks.all_gather(own)
        slabs = cls.deal(sum(lengths), ranks)
        if lengths != [len(span) for span in slabs.spans]:
            raise ValueError(
                f"the ranks have slabs of {lengths} planes, from fields or files of different "
                "sizes; give all the same one"
            )
        return slabs

    @property
    def planes(self) -> int:
        """The planes of all ranks together."""
        return self.bounds[-1]

    @property
    def cut(self) -> bool:
        """Whether there is more than one slab."""
        return self.ranks.size > 1

    @property
    def first(self) -> int:
        return self.bounds[self.ranks.rank]

    @property
    def stop(self) -> int:
        """One past this rank's last plane."""
        return self.bounds[self.ranks.rank + 1]

    @property
    def count(self) -> int:
        """How many planes this rank has."""
        return self.stop - self.first

    @property
    def own(self) -> slice:
        return slice(self.first, self.stop)

    @property
    def spans(self) -> list[range]:
        """Each rank's planes."""
        return list(itertools.starmap(range, itertools.pairwise(self.bounds)))

    def take(self, field: Tensor, wanted: Sequence[Iterable[int]], dim: int = -3) -> Tensor:
        """The planes ``wanted[rank]`` of the whole field, in that order, whoever has them."""
        lists = [list(planes) for planes in wanted]
        shape = list(field.shape)
        shape[dim] = len(lists[self.ranks.rank])
        out = memory.empty_beside(field, shape)
        Route(self.ranks, self.spans, lists).copy(field.detach(), out, dim)
        return out

    def fetch(self, field: Tensor, wanted: Iterable[int], dim: int = -3) -> Tensor:
        """:meth:`take`, when each rank knows only the planes that it wants itself."""
        return self.take(field, self.ranks.all_gather(list(wanted)), dim)

    def padded(self, field: Tensor, width: int, boundary: int) -> Tensor:
        """A slab of elements ``[..., x, y, z]`` with ``width`` more planes at each end.

        They are what lies there in the whole periodic cell; ``boundary`` is that of the x axis.
        """
        wanted = [
            [image(i, self.planes, boundary) for i in range(span.start - width, span.stop + width)]
            for span in self.spans
        ]
        return self.take(field, wanted)

    def transposed(self, field: Tensor, other: int, dim: int = -3) -> Tensor:
        """This rank's slab of ``whole.transpose(dim, other)``; the two must be equally long."""
        if not self.cut:
            return field.transpose(dim, other)
        out, lengths = memory.empty_beside(field, field.shape), [len(s) for s in self.spans]
        sends = [part.transpose(dim, other) for part in field.detach().split(lengths, other)]
        self.ranks.exchange(dict(enumerate(sends)), dict(enumerate(out.split(lengths, other))))
        return out

    def gather(self, field: Tensor) -> Tensor | None:
        """The whole of ``[..., x, y, z]`` on rank 0, and None on the others."""
        return self.ranks.gather(field, -3)


#: Planes that are consecutive in source and target: the first in each of those, and their number.
_Run = tuple[int, int, int]


class Route:
    """How planes get from the ranks that hold them to those that want them.

    ``held[r]`` and ``wanted[r]`` name the planes of rank r's source and target, by their
    place in the whole field. None stands for a plane that takes no part.
    """

    def __init__(
        self,
        ranks: Ranks,
        held: Sequence[Sequence[int | None]],
        wanted: Sequence[Sequence[int | None]],
    ) -> None:
        self.ranks, me = ranks, ranks.rank
        peers = range(ranks.size)
        self._out = {r: runs for r in peers if r != me and (runs := _runs(held[me], wanted[r]))}
        self._in = {r: runs for r in peers if (runs := _runs(held[r], wanted[me]))}

    def copy(self, source: Tensor, target: Tensor, dim: int) -> None:
        """Set each wanted plane from the one rank that holds it."""
        for part, planes in self._arrivals(source, target, dim):
            part.copy_(planes)

    def add(self, source: Tensor, target: Tensor, dim: int) -> None:
        """Add to each wanted plane from all that hold it, in the same order on every rank."""
        for part, planes in self._arrivals(source, target, dim):
            part.add_(planes)

    def _arrivals(self, source: Tensor, target: Tensor, dim: int) -> list[tuple[Tensor, Tensor]]:
        me, shape = self.ranks.rank, list(target.shape)
        sends, receives = {}, {}
        for peer, runs in self._out.items():
            parts = [source.narrow(dim, start, count) for start, _, count in runs]
            sends[peer] = parts[0] if len(parts) == 1 else torch.cat(parts, dim)
        for peer in self._in.keys() - {me}:
            shape[dim] = sum(count for *_, count in self._in[peer])
            receives[peer] = target.new_empty(shape)
        self.ranks.exchange(sends, receives)
        arrivals: list[tuple[Tensor, Tensor]] = []
        for peer, runs in self._in.items():
            if peer == me:
                parts = [source.narrow(dim, start, count) for start, _, count in runs]
            else:
                parts = list(receives[peer].split([count for *_, count in runs], dim))
            targets = [target.narrow(dim, start, count) for _, start, count in runs]
            arrivals += zip(targets, parts, strict=True)
        return arrivals


def _runs(held: Sequence[int | None], wanted: Sequence[int | None]) -> list[_Run]:
    places: dict[int | None, list[int]] = {}
    for place, plane in enumerate(held):
        places.setdefault(plane, []).append(place)
    places.pop(None, None)
    runs: list[_Run] = []
    for target, plane in enumerate(wanted):
        for source in places.get(plane, ()):
            if runs and runs[-1][:2] == (source - runs[-1][2], target - runs[-1][2]):
                runs[-1] = (*runs[-1][:2], runs[-1][2] + 1)
            else:
                runs.append((source, target, 1))
    return runs

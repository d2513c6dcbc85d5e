"""A JSON text with tensors in it, in one ``.npz``, where a tensor may be cut across ranks.

The file has ``format_version``, the text ``state``, and arrays. In the text a tensor stands as
``{"array": name, "dim": d, "lengths": [...]}``: it is the arrays ``name_0``, ``name_1`` and so on,
joined along ``d``. Each was one rank's part, so that no rank holds more than one at a time.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..._core.atomic import replacing
from ..._distributed.ranks import ALONE, Ranks


class Writer:
    """Collects tensors, and writes them from rank 0."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self._added: list[tuple[Tensor, dict[str, Any]]] = []

    def add(self, part: Tensor, shared_by: Ranks = ALONE, dim: int = 0) -> dict[str, Any]:
        """What stands for a tensor in the text."""
        lengths = shared_by.all_gather(part.shape[dim])
        self._added.append(
            (part, {"array": f"array{len(self._added)}", "dim": dim, "lengths": lengths})
        )
        return self._added[-1][1]

    def write(self, path: Path, version: int, contents: dict[str, Any]) -> None:
        """Replace the file. If that fails, the old one is whole and all ranks raise."""
        arrays, failure = self._arrays(version, contents), None
        try:
            if self.ranks.rank == 0:
                with replacing(path) as aside, zipfile.ZipFile(aside, "w") as archive:
                    for name, array in arrays:
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, array, allow_pickle=False)
        except (OSError, ValueError) as error:
            failure = error
        for _ in arrays:  # the other ranks send their parts, whatever became of the file
            pass
        with self.ranks.together():
            if failure is not None:
                raise failure

    def _arrays(self, version: int, contents: dict[str, Any]) -> Iterator[tuple[str, NDArray[Any]]]:
        yield "format_version", np.array(version)
        yield "state", np.array(json.dumps(contents))
        for own, entry in self._added:
            for rank, length in enumerate(entry["lengths"]):
                part = own
                if rank and self.ranks.rank == rank:
                    self.ranks.exchange({0: own}, {})
                elif rank and self.ranks.rank == 0:
                    dim = entry["dim"]
                    part = own.new_empty(*own.shape[:dim], length, *own.shape[dim + 1 :])
                    self.ranks.exchange({}, {rank: part})
                if self.ranks.rank == 0:
                    yield f"{entry['array']}_{rank}", part.detach().cpu().numpy()


def tensor_of(arrays: Any, entry: dict[str, Any], span: range | None = None) -> Tensor:
    """The tensor that ``entry`` stands for, or a span of it, from an open ``.npz``."""
    dim, lengths = entry["dim"], entry["lengths"]
    span = range(sum(lengths)) if span is None else span
    parts, first = [], 0
    for index, length in enumerate(lengths):
        low, high = max(span.start - first, 0), min(span.stop - first, length)
        if low < high or (not span and index == 0):
            part = torch.from_numpy(arrays[f"{entry['array']}_{index}"])
            parts.append(part.narrow(dim, min(low, length), max(high - low, 0)))
        first += length
    return torch.cat(parts, dim)

"""The ``.npz`` files of checkpoints and sweeps: reading them safely, and writing them from ranks.

A checkpoint has ``format_version``, the JSON text ``state``, and arrays. In that text a tensor is
the entry ``{"array": name, "dim": d, "lengths": [...]}``. It stands for the arrays ``name_0``,
``name_1`` and so on, joined along ``d``. Each array was one rank's part, so that no rank ever holds
the whole tensor.
"""

from __future__ import annotations

import contextlib
import json
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.atomic import replacing
from ..._distributed.ranks import ALONE, Ranks
from ..runs import Step

#: The stages that have another name in the files of format 1.
STORED_STAGES = {"screen": "heat"}


def stored_steps(steps: Iterable[Step]) -> list[dict[str, Any]]:
    """Steps as the files hold them."""
    return [vars(step) | {"stage": STORED_STAGES.get(step.stage, step.stage)} for step in steps]


def steps_of(stored: Iterable[Any]) -> list[Step]:
    """The inverse of :func:`stored_steps`."""
    current = {old: new for new, old in STORED_STAGES.items()}
    return [Step(**step | {"stage": current.get(step["stage"], step["stage"])}) for step in stored]


@contextlib.contextmanager
def opened(path: Path, what: str, newest: int, remedy: str) -> Iterator[Any]:
    """The arrays of a file whose format version is at most ``newest``. Nothing is unpickled.

    An error in the block is reported as damage: the file is not ``what`` it should be.
    """
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file) as arrays:
            if (version := int(arrays["format_version"])) <= newest:
                yield arrays
                return
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is not {what}, or is damaged ({error}); {remedy}") from error
    raise too_new(path, version, newest)


def too_new(path: Path, version: int, newest: int) -> ValueError:
    """The error for a file that a later version of the package has written."""
    return ValueError(
        f"{path} has the format {version}, and this torch_homo reads up to {newest}; upgrade it"
    )


class Writer:
    """Collects the tensors of a checkpoint, and writes them from rank 0."""

    def __init__(self, ranks: Ranks) -> None:
        self._ranks = ranks
        self._added: list[tuple[Tensor, dict[str, Any]]] = []

    def add(self, part: Tensor, shared_by: Ranks = ALONE, dim: int = 0) -> dict[str, Any]:
        """Add this rank's part of a tensor that is cut along ``dim``. Returns its JSON entry."""
        lengths = shared_by.all_gather(part.shape[dim])
        entry = {"array": f"array{len(self._added)}", "dim": dim, "lengths": lengths}
        self._added.append((part, entry))
        return entry

    def write(self, path: Path, version: int, contents: dict[str, Any]) -> None:
        """Replace the file. If that fails, the old file is intact and all ranks raise."""
        arrays, failure = self._arrays(version, contents), None
        try:
            if self._ranks.rank == 0:
                with replacing(path) as aside, zipfile.ZipFile(aside, "w") as archive:
                    for name, array in arrays:
                        with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                            np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
        except (OSError, ValueError) as error:
            failure = error
        for _ in arrays:  # complete the transfers between the ranks, even if writing has failed
            pass
        with self._ranks.together():
            if failure is not None:
                raise failure

    def _arrays(self, version: int, contents: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        """The members of the file, on rank 0. The other ranks send it their parts, one by one."""
        yield "format_version", version
        yield "state", json.dumps(contents)
        ranks = self._ranks
        for own, entry in self._added:
            for sender, length in enumerate(entry["lengths"]):
                part, dim = own, entry["dim"]
                if sender and ranks.rank == sender:
                    ranks.exchange({0: own}, {})
                elif sender and ranks.rank == 0:
                    part = own.new_empty(*own.shape[:dim], length, *own.shape[dim + 1 :])
                    ranks.exchange({}, {sender: part})
                if ranks.rank == 0:
                    yield f"{entry['array']}_{sender}", part.detach().cpu().numpy()


def tensor_of(arrays: Any, entry: dict[str, Any], span: range | None = None) -> Tensor:
    """The tensor of a JSON entry, or a span of it along the cut, from an open ``.npz``."""
    dim, lengths = entry["dim"], entry["lengths"]
    span = range(sum(lengths)) if span is None else span
    parts, first = [], 0
    for index, length in enumerate(lengths):
        low, high = max(span.start - first, 0), min(span.stop - first, length)
        if low < high or (not span and index == 0):  # an empty span still needs a shape and a dtype
            part = torch.from_numpy(arrays[f"{entry['array']}_{index}"])
            parts.append(part.narrow(dim, min(low, length), max(high - low, 0)))
        first += length
    return torch.cat(parts, dim)

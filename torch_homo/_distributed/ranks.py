"""The processes that share a job, and the communication between them.

Every method of :class:`Ranks` that communicates must be called by all ranks, in the same order.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.memory import HOST


class RankError(RuntimeError):
    """Another rank has died, has failed or does not answer."""


class Ranks:
    """The ranks of a ``torch.distributed`` process group; without one, this process alone.

    Attributes:
        sent: the bytes that this rank has sent so far.
    """

    def __init__(self, group: Any = None) -> None:
        self.group, self.sent, self._guarding = group, 0, False
        self.rank: int = 0 if group is None else group.rank()
        self.size: int = 1 if group is None else group.size()
        self._transport = HOST
        if self.size > 1 and "gloo" not in torch.distributed.get_backend_config(group):
            self._transport = torch.device("cuda", torch.cuda.current_device())
        self._nccl = self.size > 1 and "nccl" in torch.distributed.get_backend_config(group)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranks) and self.group is other.group

    def __hash__(self) -> int:
        return id(self.group)

    def __deepcopy__(self, memo: object) -> Ranks:
        return self

    def sharing(self, device: torch.device) -> int:
        """How many of the ranks draw on the memory of ``device``, as far as ``torchrun`` says."""
        if self.size == 1 or device.type != "cpu":
            return 1
        return min(self.size, int(os.environ.get("LOCAL_WORLD_SIZE", "1")))

    def stack(self, values: Tensor) -> Tensor:
        """``[rank, ...]``: every rank's ``values``, which have one shape."""
        if self.size == 1:
            return values[None]
        own = values.detach().to(self._message_device(values)).contiguous()
        stacked = own.new_empty(self.size, *own.shape)
        with self._communicating(own.nbytes * (self.size - 1)):
            torch.distributed.all_gather(list(stacked.unbind()), own, self.group)
        return stacked.to(values.device)

    def sum(self, values: Tensor) -> Tensor:
        """The sum of a small tensor over the ranks.

        Every rank adds the terms in the same order, so all get the same bits and branch alike.
        """
        return values if self.size == 1 else functools.reduce(torch.add, self.stack(values))

    def max(self, values: Tensor) -> Tensor:
        """The greatest of each entry; NaN if any rank has one."""
        return values if self.size == 1 else self.stack(values).amax(0)

    def all_gather(self, value: Any) -> list[Any]:
        """Every rank's ``value``, after a round trip through JSON."""
        text = json.dumps(value).encode()
        if self.size == 1:
            return [json.loads(text)]
        longest = int(self.max(torch.tensor(len(text), device=HOST)))
        padded = torch.frombuffer(bytearray(text.ljust(longest)), dtype=torch.uint8)
        return [json.loads(row.numpy().tobytes()) for row in self.stack(padded)]

    def any(self, flag: bool) -> bool:
        """Whether ``flag`` is true on any rank."""
        return flag if self.size == 1 else bool(self.max(torch.tensor(int(flag), device=HOST)))

    def agree(self, **settings: object) -> None:
        """Raise ValueError on all ranks unless each setting has the same text on every rank."""
        if self.size == 1:
            return
        first, *others = self.all_gather({name: str(value) for name, value in settings.items()})
        for rank, own in enumerate(others, 1):
            for name in (name for name in first if own.get(name) != first[name]):
                raise ValueError(
                    f"all ranks must be given the same {name.replace('_', ' ')}, but rank 0 has "
                    f"{first[name][:200]} and rank {rank} has {str(own.get(name))[:200]}"
                )

    def exchange(self, sends: Mapping[int, Tensor], receives: Mapping[int, Tensor]) -> None:
        """Send ``sends[r]`` to rank r, and fill ``receives[r]`` from it. Both may be strided."""
        if self.rank in receives:
            receives[self.rank].copy_(sends[self.rank])
        if self.size == 1:
            return
        out = {
            peer: part.detach().to(self._message_device(part)).contiguous()
            for peer, part in sends.items()
            if peer != self.rank and part.numel()
        }
        into = {
            peer: self._receive_buffer(part)
            for peer, part in receives.items()
            if peer != self.rank and part.numel()
        }
        with self._communicating(sum(part.nbytes for part in out.values())):
            for transfer in self._start(out, into):
                transfer.wait()
        for peer, part in into.items():
            if part is not receives[peer]:
                receives[peer].copy_(part)

    def all_to_all(self, parts: Sequence[Tensor], shapes: Sequence[Sequence[int]]) -> list[Tensor]:
        """Send ``parts[r]`` to rank r, and return a tensor of ``shapes[r]`` from each."""
        received = [parts[self.rank].new_empty(tuple(shape)) for shape in shapes]
        self.exchange(dict(enumerate(parts)), dict(enumerate(received)))
        return received

    def gather(self, part: Tensor, dim: int = 0) -> Tensor | None:
        """On rank 0, the ranks' parts joined along ``dim``; None on the others."""
        if self.size == 1:
            return part
        lengths = self.all_gather(part.shape[dim])
        if self.rank:
            self.exchange({0: part}, {})
            return None
        shape = list(part.shape)
        shape[dim] = sum(lengths)
        whole = part.new_empty(shape)
        self.exchange({0: part.detach()}, dict(enumerate(whole.split(lengths, dim))))
        return whole

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any rank, raise on all. The block must not communicate.

        The other ranks raise the error's nearest built-in base class, with the rank and the
        message.
        """
        if self.size == 1 or self._guarding:
            yield
            return
        self._guarding = True
        try:
            yield
        except Exception as error:
            self._guarding = False
            kind = next(each for each in type(error).__mro__ if each.__module__ == "builtins")
            self.any(True)
            self.all_gather([kind.__name__, str(error)])
            raise
        finally:
            self._guarding = False
        for rank, failure in enumerate(self.all_gather(None) if self.any(False) else ()):
            if failure is not None:
                raise _exception(failure[0], f"on rank {rank}: {failure[1]}")

    def _start(self, out: Mapping[int, Tensor], into: Mapping[int, Tensor]) -> list[Any]:
        dist, group = torch.distributed, self.group
        if not any(part.is_cuda for part in (*out.values(), *into.values())):
            receiving = [group.recv([part], peer, 0) for peer, part in into.items()]
            return receiving + [group.send([part], peer, 0) for peer, part in out.items()]
        transfers = [  # NCCL would deadlock unless they start as one batch
            dist.P2POp(op, part, group=group, group_peer=peer)
            for op, parts in ((dist.irecv, into), (dist.isend, out))
            for peer, part in parts.items()
        ]
        return list(dist.batch_isend_irecv(transfers))

    def _message_device(self, tensor: Tensor) -> torch.device:
        return tensor.device if tensor.is_cuda and self._nccl else self._transport

    def _receive_buffer(self, target: Tensor) -> Tensor:
        device = self._message_device(target)
        direct = target.device == device and target.is_contiguous()
        return target if direct else torch.empty(target.shape, dtype=target.dtype, device=device)

    @contextlib.contextmanager
    def _communicating(self, size: int) -> Iterator[None]:
        assert not self._guarding, "a block under Ranks.together() must not communicate"
        self.sent += size
        try:
            yield
        except RuntimeError as error:
            cause = str(error).partition("\n")[0]
            raise RankError(
                f"rank {self.rank} of {self.size} lost contact with another rank, which has died, "
                "has failed or did not answer within the time-out (TORCH_HOMO_TIMEOUT, in "
                f"seconds); see that rank's output. The transport said: {cause}"
            ) from error


#: This process by itself. It never communicates, even inside a process group.
ALONE = Ranks()


def _exception(name: str, message: str) -> Exception:
    kind = getattr(builtins, name, None)
    generic = kind in (Exception, RuntimeError)
    if isinstance(kind, type) and issubclass(kind, Exception) and not generic:
        with contextlib.suppress(TypeError):  # some take more than a message
            return kind(message)
    return RankError(message)

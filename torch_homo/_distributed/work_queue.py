"""A queue of independent tasks for all ranks, however long each task takes.

A collective operation would time out while a slow rank works. So the queue and the waiting use
counters in the process group's store. A dead rank is detected by its heartbeat, which a thread on
each rank sends.
"""

from __future__ import annotations

import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from .launch import timeout_seconds
from .ranks import RankError, Ranks

Task = TypeVar("Task")


class _Halt(BaseException):
    """Ends this rank's work because another rank has failed. The current task is not at fault."""


class WorkQueue:
    """This rank's view of the queue. :func:`working` makes one.

    Attributes:
        done: how many tasks all ranks together have finished, when this rank last asked.
    """

    def __init__(self, ranks: Ranks, report: Callable[[int], object] | None) -> None:
        self.done, self._ranks, self._report = 0, ranks, report
        self._timeout, self._halted = timeout_seconds(), False
        self._lost: RankError | None = None
        self._own: dict[str, int] = {}
        self._store = ranks.group.get_group_store() if ranks.size > 1 else None
        self._prefix = ranks.all_gather(secrets.token_hex(8))[0]  # the store outlives this queue

    def share(self, tasks: Sequence[Task]) -> Iterator[Task]:
        """Each task goes to the first free rank. All ranks call this once, with the same tasks."""
        while (index := self._add("taken", 1) - 1) < len(tasks):
            self.check()
            yield tasks[index]
            self.done = self._add("done", 1)

    def check(self) -> None:
        """Report progress, and leave the block if another rank has failed. Call it often."""
        if self._report:
            self._report(self.done)
        if self._halted or self._lost:
            raise _Halt

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Send heartbeats during the block, wait for all ranks, and raise any rank's error."""
        over, failure = threading.Event(), None
        thread = threading.Thread(target=self._watch, args=(over,), daemon=True)
        if self._store is not None:
            thread.start()
        try:
            try:
                yield
            except _Halt:
                pass
            except Exception as error:
                failure = error
                self._add("failed", 1)
            self._await_the_others()
        finally:
            over.set()
            if thread.is_alive():
                thread.join(self._timeout)
        with self._ranks.together():
            if failure:
                raise failure

    def _add(self, counter: str, amount: int) -> int:
        if self._store is None:
            self._own[counter] = self._own.get(counter, 0) + amount
            return self._own[counter]
        try:
            return int(self._store.add(f"torch_homo/{self._prefix}/{counter}", amount))
        except RuntimeError as error:
            raise RankError(
                f"rank {self._ranks.rank} has lost contact with its job, whose launcher or rank 0 "
                "has died; start the job again"
            ) from error

    def _watch(self, over: threading.Event) -> None:
        """Send this rank's heartbeat, check the next rank's, and read the shared counters."""
        rank, size = self._ranks.rank, self._ranks.size
        last, heard = 0, time.monotonic()
        try:
            while not over.wait(min(0.5, self._timeout / 10)):
                self._add(f"heartbeat {rank}", 1)
                if (beats := self._add(f"heartbeat {(rank + 1) % size}", 0)) != last:
                    last, heard = beats, time.monotonic()
                elif time.monotonic() - heard > self._timeout and self._add("alarms", 1) == 1:
                    self._add("silent", (rank + 1) % size + 1)
                if silent := self._add("silent", 0):
                    raise RankError(
                        f"rank {silent - 1} has died or is frozen: it has given no sign of life "
                        f"for {self._timeout:g} s (TORCH_HOMO_TIMEOUT); start the job again"
                    )
                self.done, self._halted = self._add("done", 0), self._add("failed", 0) > 0
        except RankError as error:
            self._lost = error

    def _await_the_others(self) -> None:
        arrived, pause = self._add("arrived", 1), 0.002
        while arrived < self._ranks.size and not self._lost:
            with contextlib.suppress(_Halt):
                self.check()
            time.sleep(pause := min(1.5 * pause, 0.5, self._timeout / 10))
            arrived = self._add("arrived", 0)
        if self._lost:
            raise self._lost


@contextlib.contextmanager
def working(ranks: Ranks, report: Callable[[int], object] | None = None) -> Iterator[WorkQueue]:
    """Like ``ranks.together()``, but one rank may take any time longer than another.

    ``report`` is given ``WorkQueue.done`` now and then, also while this rank waits.
    """
    with (queue := WorkQueue(ranks, report)).running():
        yield queue

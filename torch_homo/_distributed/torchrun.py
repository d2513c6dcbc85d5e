"""A command under ``torchrun``: only rank 0 prints, and an error is reported once.

``torchrun`` stops every rank as soon as one fails. So a rank that fails waits a little for rank 0,
which usually has the same error, and prints its own only if rank 0 reports none.
"""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import sys
import time
from collections.abc import Iterator

from .launch import launched
from .ranks import Ranks

#: Seconds that a failed rank waits for rank 0.
PATIENCE = 5.0

_commands = itertools.count()


def is_other_rank() -> bool:
    """Whether this process belongs to a job, and is not its rank 0."""
    return launched() and os.environ["RANK"] != "0"


@contextlib.contextmanager
def silenced(silent: bool) -> Iterator[None]:
    """Drop what the block prints, if ``silent``."""
    with contextlib.ExitStack() as stack:
        if silent:
            sink = stack.enter_context(open(os.devnull, "w", encoding="utf-8", errors="replace"))
            stack.enter_context(contextlib.redirect_stdout(sink))
            stack.enter_context(contextlib.redirect_stderr(sink))
        yield


@contextlib.contextmanager
def parsing() -> Iterator[None]:
    """Around the parser, which prints its help and its errors before the process group exists."""
    if not is_other_rank():
        yield
        return
    printed = io.StringIO()
    try:
        with silenced(True), contextlib.redirect_stderr(printed):
            yield
    except SystemExit as stop:
        if stop.code:
            time.sleep(PATIENCE)
            print(f"rank {os.environ['RANK']}: {printed.getvalue()}", end="", file=sys.stderr)
        raise


class ErrorReporter:
    """Prints why one command has ended. All ranks make one for each command, in the same order."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks = ranks
        self._key = f"torch_homo/reported/{next(_commands)}" if ranks.size > 1 else ""

    def report(self, text: str) -> None:
        rank = self.ranks.rank
        if rank == 0:
            print(f"torch-homo: {text}", file=sys.stderr, flush=True)
        if self.ranks.size > 1 and not self._reported_by_rank_0() and rank:
            print(f"torch-homo, rank {rank}: {text}", file=sys.stderr, flush=True)

    def _reported_by_rank_0(self) -> bool:
        with contextlib.suppress(RuntimeError):  # the rank that hosted the store has exited
            store = self.ranks.group.get_group_store()
            if self.ranks.rank == 0:
                store.set(self._key, "")
            deadline = time.monotonic() + PATIENCE
            while not store.check([self._key]):  # `wait` would log its time-out
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.02)
            return True
        return False

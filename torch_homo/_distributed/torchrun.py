"""A command under ``torchrun``: rank 0 alone prints, and the job's error is told once.

``torchrun`` stops every rank as soon as one fails. So a rank that fails waits a little for rank 0,
which has the same error as a rule, and speaks itself only if rank 0 does not.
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


def follows() -> bool:
    """Whether this process is one of a job's, and not its rank 0."""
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
    """Around the parser, which prints its help and its errors before the ranks have met."""
    if not follows():
        yield
        return
    said = io.StringIO()
    try:
        with silenced(True), contextlib.redirect_stderr(said):
            yield
    except SystemExit as stop:
        if stop.code:
            time.sleep(PATIENCE)
            print(f"rank {os.environ['RANK']}: {said.getvalue()}", end="", file=sys.stderr)
        raise


class Voice:
    """Tells why one command has ended."""

    def __init__(self, ranks: Ranks) -> None:
        self.ranks, self._key = (
            ranks,
            f"torch_homo/told/{next(_commands)}" if ranks.size > 1 else "",
        )

    def tell(self, text: str) -> None:
        rank = self.ranks.rank
        if rank == 0:
            print(f"torch-homo: {text}", file=sys.stderr, flush=True)
        if self.ranks.size > 1 and not self._told_by_first() and rank:
            print(f"torch-homo, rank {rank}: {text}", file=sys.stderr, flush=True)

    def _told_by_first(self) -> bool:
        with contextlib.suppress(RuntimeError):  # the store has gone with its rank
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

"""A line on the terminal for a solve that takes long."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from typing import Any

#: Seconds before anything is shown.
DELAY = 3.0


class Progress:
    """Shows a changing text on standard error, if that is a terminal, and clears it at the end.

    Of the processes that ``torchrun`` starts, only the first shows it.
    """

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._line: Any = None

    def show(self, text: Callable[[], str]) -> None:
        if self._line is None:
            if time.monotonic() - self._start < DELAY or not _on_terminal():
                return
            from tqdm import tqdm

            self._line = tqdm(desc=text(), bar_format="{desc}", leave=False)
        self._line.set_description_str(f"{text()} ({time.monotonic() - self._start:.0f} s)", False)
        self._line.update()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._line is not None:
            self._line.close()


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty() and os.environ.get("RANK", "0") == "0"

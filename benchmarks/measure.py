"""Timing, peak memory and tables."""

from __future__ import annotations

import contextlib
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch


def seconds(run: Callable[[], object]) -> float:
    """The wall time of one call, with any GPU drained before and after."""
    drain = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    drain()
    start = time.perf_counter()
    run()
    drain()
    return time.perf_counter() - start


def in_turn(runs: Sequence[Callable[[], object]], rounds: int, warm_up: bool = True) -> list[float]:
    """Each run's median time. They take turns, so that a busy neighbour slows them alike."""
    for run in runs if warm_up else ():
        run()
    times = [[seconds(run) for run in runs] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def in_new_process(function: Callable[..., dict[str, Any]], *arguments: object) -> dict[str, Any]:
    """What ``function`` returns in a fresh Python, with that process's ``"peak"`` bytes added."""
    command = [sys.executable, "-m", __name__, function.__module__, function.__name__]
    done = subprocess.run([*command, json.dumps(arguments)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def peak_bytes() -> int:
    """Of the GPU if one was used, else the resident size of this whole process."""
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated()
    with open("/proc/self/status") as status:  # unlike getrusage, this does not inherit a peak
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def reset_peak() -> int:
    """Start :func:`peak_bytes` again from what is in use now, and return that."""
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
    else:
        with open("/proc/self/clear_refs", "w") as file:
            file.write("5")
    return peak_bytes()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row as soon as it is measured."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in row)
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    import importlib

    module, name, listed = sys.argv[1:]
    result = getattr(importlib.import_module(module), name)(*json.loads(listed))
    print(json.dumps({**result, "peak": peak_bytes()}))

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
    """The wall time of one call, including the GPU work that it queues."""
    drain = torch.cuda.synchronize if torch.cuda.is_initialized() else lambda: None
    drain()
    start = time.perf_counter()
    run()
    drain()
    return time.perf_counter() - start


def in_turn(runs: Sequence[Callable[[], object]], rounds: int, warm_up: bool = True) -> list[float]:
    """Each run's median time. The runs alternate, so other load on the machine slows all alike."""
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
    """Call ``function`` in a new process, and add its ``"peak"`` memory to the returned dict."""
    command = [sys.executable, "-m", __name__, function.__module__, function.__name__]
    done = subprocess.run([*command, json.dumps(arguments)], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def peak_bytes() -> int:
    """The peak memory of the GPU if one was used, and else this process's peak resident size."""
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated()
    with open("/proc/self/status") as status:  # getrusage would inherit the parent's peak
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def reset_peak() -> int:
    """Reset :func:`peak_bytes` to the memory that is in use now, and return that amount."""
    if torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
    else:
        with open("/proc/self/clear_refs", "w") as file:
            file.write("5")
    return peak_bytes()


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table. Each row appears as soon as it has been measured."""
    print(f"\n## {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{value:.3g}" if isinstance(value, float) else str(value) for value in row)
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    import importlib

    module, name, listed = sys.argv[1:]
    result = getattr(importlib.import_module(module), name)(*json.loads(listed))
    print(json.dumps({**result, "peak": peak_bytes()}))

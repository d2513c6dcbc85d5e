"""One cell on several ranks of one thread each: time, memory and bytes sent."""

from __future__ import annotations

import argparse
import json
import os
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any

import torch

import torch_homo as th
from torch_homo._distributed import dtensor
from torch_homo._distributed.launch import joined, local_device
from torch_homo._distributed.ranks import Ranks
from torch_homo._distributed.slabs import Slabs
from torch_homo._solver.plan import Plan
from torch_homo._solver.slabs.reduction import SlabReduction

from .measure import peak_bytes, reset_peak, seconds, table
from support import cells

#: The resolutions and numbers of ranks whose memory and traffic are estimated.
_LARGE = ((1024, 8), (1024, 32), (2048, 32), (2048, 128))


def _gyroid(n: int, ranks: Ranks, device: torch.device) -> torch.Tensor:
    slabs = Slabs.deal(n, ranks)
    own = cells.gyroid(n, slabs.own).to(device, torch.float32)
    return (dtensor.from_slab(own, slabs) if slabs.cut else own).requires_grad_()


def _on_this_rank(n: int, ranks: Ranks, device: torch.device) -> dict[str, Any]:
    def solve(field: torch.Tensor, tol: float | None = None) -> th.Report:
        cell = th.Homogenizer(tol=tol)
        th.bulk_modulus(cell(field)).backward()
        field.grad = None
        ranks.any(False)  # waits for all ranks
        return cell.report

    solve(_gyroid(2 * ranks.size, ranks, device))  # warm-up
    field, reports = _gyroid(n, ranks, device), []
    before = reset_peak()
    short, cpu = solve(field, tol=0.1), time.process_time()
    wall = seconds(lambda: reports.append(solve(field)))
    steps = int(reports[0].steps.sum())
    return {
        "seconds": wall,
        "cpu": time.process_time() - cpu,
        "memory": peak_bytes() - before,
        "steps": steps,
        "sent": reports[0].sent,
        "step": (reports[0].sent - short.sent) / (steps - int(short.steps.sum())),
    }


def _launch(size: int, n: int, device: torch.device) -> dict[str, Any]:
    """Solve on ``size`` ranks under torchrun, and return each figure's maximum over the ranks."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = f"torch.distributed.run --nproc-per-node {size} --master-addr 127.0.0.1"
    words = f"-m {launcher} --master-port {port} -m {__name__} {n} {device.type}".split()
    environment = {"GLOO_SOCKET_IFNAME": "lo", **os.environ, "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, *words], stdout=subprocess.PIPE, check=True, env=environment
    )
    every = json.loads(done.stdout)
    return {name: max(each[name] for each in every) for name in every[0]}


def _estimates(n: int, step: float) -> Iterator[list[object]]:
    """Scale the bytes of a CG step at n³ by a plane's area, since it sends whole planes."""
    for size, count in _LARGE:
        ranks = Ranks()
        ranks.rank, ranks.size = 1, count
        reduction = SlabReduction(None, (size,) * 3, ranks=ranks)
        plan = Plan(reduction, 1, torch.float32, torch.device("cpu"), th.Solver(), "none")
        needed = plan.device_bytes + 4 * size**3 / count
        yield [f"{size}³", count, needed / 1e9, round(step * (size / n) ** 2 / 1e6)]


def run(options: argparse.Namespace) -> None:
    n, rounds = (128, 1) if options.quick else (256, 3)
    most = torch.cuda.device_count() if options.device.type == "cuda" else 4
    sizes = [size for size in (1, 2, 4) if size <= most]
    turns = [{size: _launch(size, n, options.device) for size in sizes} for _ in range(rounds)]
    found = {
        size: {name: statistics.median(turn[size][name] for turn in turns) for name in figures}
        for size, figures in turns[0].items()
    }
    one = found[1]
    table(
        f"C and its gradient for a gyroid of {n}³ in float32, on {os.cpu_count()} cores",
        [
            "ranks", "s", "speed-up", "CPU s per rank", "CG steps", "solver GB per rank",
            "share of one rank's", "MB sent per rank and step", "MB sent per rank in all",
        ],
        (
            [
                size, each["seconds"], one["seconds"] / each["seconds"], each["cpu"], each["steps"],
                each["memory"] / 1e9, f"{each['memory'] / one['memory']:.0%}", each["step"] / 1e6,
                round(each["sent"] / 1e6),
            ]
            for size, each in found.items()
        ),
    )  # fmt: skip
    if len(found) > 1:
        table(
            "Estimates, not measurements: no symmetry, float32",
            ["cell", "ranks", "GB per rank, with its field", "MB sent per rank and step"],
            _estimates(n, found[max(found)]["step"]),
        )


if __name__ == "__main__":
    with joined(sys.argv[2]) as job:
        own = _on_this_rank(int(sys.argv[1]), job, local_device(sys.argv[2]))
        listed = job.all_gather(own)
        if job.rank == 0:
            print(json.dumps(listed))

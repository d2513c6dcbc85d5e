"""``torch-homo info``."""

from __future__ import annotations

import math
import platform
import shutil
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

import torch

from .. import __version__
from .._backend import BuildError, build, cuda
from .._core import memory
from .._solver.options import OFFLOADS, Solver
from .._solver.plan import Plan
from .._solver.symmetry import orbits
from .._solver.symmetry.reduction import Reduction
from ._flags import SYMMETRIES, add_solver_flags, sizes


def configure(parser: ArgumentParser) -> None:
    text = "also estimate the memory for N voxels along each edge, or for NXxNYxNZ"
    parser.add_argument("--resolution", type=sizes, metavar="N", help=text)
    add_solver_flags(parser)


def run(options: Namespace) -> None:
    for name, value in _installation():
        print(f"{name:<16}{value}")
    if options.resolution:
        _print_memory(tuple(options.resolution), SYMMETRIES[options.symmetry], options.device)


def _installation() -> Iterator[tuple[str, object]]:
    """The versions, the hardware and the state of the kernels, each with its name."""

    def state(library: Path) -> object:
        return library if library.exists() else "not built yet"

    yield "torch_homo", __version__
    yield "torch", f"{torch.__version__} on Python {platform.python_version()}"
    instructions = torch.backends.cpu.get_cpu_capability()
    yield "CPU", f"{platform.machine()}, {instructions}, {torch.get_num_threads()} threads"
    yield "free memory", f"{memory.available_bytes(memory.HOST) / 1e9:.1f} GB"
    yield "C++ compiler", shutil.which(build.host_compiler()) or "not found; install g++ or clang"
    yield "cache", build.cache_root()
    yield "CPU kernels", state(build.cpu_library())
    gpus = map(torch.cuda.get_device_name, range(torch.cuda.device_count()))
    yield "GPUs", ", ".join(gpus) or "none"
    try:
        yield "CUDA kernels", state(cuda.cuda_library())
        toolkit = cuda.find_toolkit()
        yield "nvcc", f"{toolkit.nvcc}, CUDA {toolkit.version[0]}.{toolkit.version[1]}"
    except BuildError as error:
        yield "nvcc", error


def _print_memory(shape: tuple[int, ...], symmetry: str | None, device_name: str) -> None:
    """What a solve needs with each choice of ``offload``. The device need not be present."""
    orbits.check_shape(symmetry, shape)
    try:
        device = torch.device(device_name)
    except RuntimeError as error:
        raise ValueError(
            f"--device must be cpu, cuda, cuda:1 or the like, not {device_name!r}"
        ) from error
    reduction = Reduction(symmetry, shape)
    print(f"\nestimated memory for a float32 field of shape {shape}, its C and its gradient")
    print("offload             device      host")
    for offload in OFFLOADS:
        plan = Plan(reduction, 1, torch.float32, device, Solver(), offload)
        on_device = plan.device_bytes + 4 * math.prod(shape)
        print(f"{offload:<16}{on_device / 1e9:7.2f} GB{plan.host_bytes / 1e9:7.2f} GB")

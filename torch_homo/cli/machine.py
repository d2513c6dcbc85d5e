"""``torch-homo build`` and ``torch-homo info``."""

from __future__ import annotations

import argparse
import math
import platform
import shutil
from collections.abc import Iterator
from pathlib import Path

import torch

from .. import __version__
from .._backend import BuildError, build, cuda
from .._core import arguments, memory
from .._solver.options import OFFLOADS, Solver
from .._solver.plan import Plan
from .._solver.symmetry import orbits
from .._solver.symmetry.reduction import Reduction
from .options import add_cell_flags, symmetry_of


def configure_build(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cuda",
        action="store_true",
        help="build the CUDA kernels even without a GPU, for TORCH_CUDA_ARCH_LIST",
    )
    parser.set_defaults(run=_build)


def _build(options: argparse.Namespace) -> None:
    with_cuda = options.cuda or (torch.cuda.is_available() and torch.version.cuda)
    for part, what in build.PARTS.items():
        if with_cuda:
            library = cuda.build_cuda(part)
            print(f"{what.format('CUDA')} for {', '.join(cuda.architectures())}: {library}")
        print(f"{what.format('CPU')}: {build.build_cpu(part)}", flush=True)


def configure_info(parser: argparse.ArgumentParser) -> None:
    add_cell_flags(parser, resolution=None, symmetry="none")
    parser.set_defaults(run=_info)


def _info(options: argparse.Namespace) -> None:
    for name, value in _machine():
        print(f"{name:<16}{value}")
    if options.resolution:
        print(*_plans(options), sep="\n")


def _plans(options: argparse.Namespace) -> Iterator[str]:
    """What each plan needs. The device need not be present."""
    shape, symmetry = arguments.grid_shape(options.resolution, "resolution"), symmetry_of(options)
    orbits.check_shape(symmetry, shape)
    try:
        device = torch.device(options.device)
    except RuntimeError as error:
        raise ValueError(
            f"--device must be cpu, cuda, cuda:1 or the like, not {options.device!r}"
        ) from error
    reduction = Reduction(symmetry, shape)
    yield f"\nestimated memory for a float32 field of shape {shape}, its C and its gradient"
    yield f"{'offload':<16}{'device':>10}{'host':>10}"
    for offload in OFFLOADS:
        plan = Plan(reduction, 1, torch.float32, device, Solver(), offload)
        on_device = plan.device_bytes + 4 * math.prod(shape)
        yield f"{offload:<16}{on_device / 1e9:7.2f} GB{plan.host_bytes / 1e9:7.2f} GB"


def _machine() -> Iterator[tuple[str, object]]:
    def state(library: Path) -> object:
        return library if library.exists() else "not built yet"

    yield "torch_homo", __version__
    yield "torch", f"{torch.__version__} on Python {platform.python_version()}"
    yield (
        "CPU",
        f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{torch.get_num_threads()} threads",
    )
    yield "free memory", f"{memory.available_bytes(torch.device('cpu')) / 1e9:.1f} GB"
    yield "C++ compiler", shutil.which(build.host_compiler()) or "not found; install g++ or clang"
    yield "cache", build.cache_root()
    yield "CPU kernels", state(build.cpu_library())
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    yield "GPUs", ", ".join(gpus) or "none"
    try:
        yield "CUDA kernels", state(cuda.cuda_library())
        toolkit = cuda.find_toolkit()
        yield "nvcc", f"{toolkit.nvcc}, CUDA {toolkit.version[0]}.{toolkit.version[1]}"
    except BuildError as error:
        yield "nvcc", error

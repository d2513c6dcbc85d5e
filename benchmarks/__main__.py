"""Run benchmarks and print their results as Markdown. Use an otherwise idle machine."""

from __future__ import annotations

import argparse
import platform
from pathlib import Path

import torch

from torch_homo._backend import build, native_ops

from . import (
    batches,
    convergence,
    distributed,
    hard,
    kernels,
    loops,
    neural,
    peer,
    physics,
    precision,
    printable,
    quality,
    ratios,
    scale,
    shapes,
)

BENCHMARKS = {
    "quality": quality.run,
    "printable": printable.run,
    "volumes": printable.run_volumes,
    "stress": printable.run_stress,
    "neural": neural.run,
    "mugrid": peer.run,
    "ratios": ratios.run,
    "design": scale.run_design,
    "gradient": scale.run_gradient,
    "batches": batches.run,
    "hard": hard.run,
    "families": hard.run_families,
    "large": hard.run_large,
    "accuracy": convergence.run_accuracy,
    "loops": loops.run,
    "precision": precision.run,
    "kernels": kernels.run,
    "physics": physics.run,
    "shapes": shapes.run,
    "distributed": distributed.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--device", type=torch.device, default="cpu", help="cpu or cuda")
    parser.add_argument("--quick", action="store_true", help="small sizes only")
    parser.add_argument(
        "--scan",
        nargs=2,
        action="append",
        default=[],
        metavar=("TIFF", "LEAST"),
        help="a stack to add to the hard cells, and its least solid value",
    )
    parser.add_argument("--ih-gan", type=Path, metavar="NPY", help="IH-GAN's dvar.npy, for batches")
    parser.add_argument("--plot", type=Path, help="a file for the plot of the design benchmark")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch sees none")
    native_ops(options.device)
    hardware = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
    if options.device.type == "cuda":
        hardware = torch.cuda.get_device_name(options.device)
    print(
        f"{hardware}; {torch.get_num_threads()} threads; {build.architecture()} build; "
        f"torch {torch.__version__}"
    )
    for name in options.names or BENCHMARKS:
        BENCHMARKS[name](options)


main()

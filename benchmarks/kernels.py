"""The registers of each float32 CUDA kernel, as ptxas reports them. This needs nvcc and no GPU."""

from __future__ import annotations

import argparse
import os
import re
from unittest import mock

import torch

from torch_homo._backend import build, cuda

from .measure import table

ARCHITECTURES = ("7.5", "8.0", "9.0", "12.0")

#: Each kernel's name in the table, and a pattern that matches its mangled float32 symbol.
KERNELS = {
    "force": "sweep_kernelIf.*ForceIf",
    "product": "sweep_kernelIf.*ProductIf",
    "smooth": "sweep_kernelIf.*SmoothIfEELb0",
    "smooth, interpolating": "sweep_kernelIf.*SmoothIfEELb1",
    "residual": "sweep_kernelIf.*ResidualIf",
    "small cycle": "cycle_kernelIf",
    "restrict": "RestrictNodeIf",
    "prolong": "ProlongNodeIf",
    "advance": "AdvanceIf",
    "redirect": "RedirectIf",
    "stiffness": "stiffness_kernelIf",
    "sensitivity": "sensitivity_kernelIf",
    "diagonal": "DiagonalNodeIf",
    "coarsen": "CoarsenElementIf",
    "correlate": "CorrelateElementIf",
    "trial_volumes": "trials_kernelIf",
    "sum of parts": "add_parts_kernel",
    **{
        f"{name}, {law}": f"{kernel}_kernelIf.*{law}If{rest}"
        for law in ("Lame", "Anisotropic", "Conductor")
        for name, kernel, rest in (
            ("smooth, interpolating", "sweep", ".*SmoothIfEELb1"),
            ("sensitivity", "sensitivity", ""),
        )
    },
    "gauss_seidel, elements": "GaussSeidelIf.*ElementRows",
    "gauss_seidel, stencil": "GaussSeidelIf.*StoredRows",
    "stencil_residual": "StencilResidualIf",
    "galerkin, elements": "GalerkinIf.*FromElements",
    "galerkin, stencil": "GalerkinIf.*FromStencil",
    "nested_restrict": "NestedRestrictionIf",
    "nested_prolong": "NestedProlongationIf",
    "mesh_pass": "GatherIf.*BrickIf.*RelaxIf",
    "block_pass": "BlockPassIfLi3",
    "packed_transfer": "TransferIfLi3",
}


def run(options: argparse.Namespace) -> None:
    try:
        with mock.patch.dict(os.environ, TORCH_CUDA_ARCH_LIST=";".join(ARCHITECTURES)):
            toolkit = cuda.find_toolkit()
            if torch.version.cuda:
                raise build.BuildError(
                    "only the build for a CPU wheel of torch keeps the report of ptxas"
                )
            printed = "".join(
                cuda.build_cuda(part).with_suffix(".txt").read_text() for part in build.PARTS
            )
    except build.BuildError as error:
        print(f"\nskipping the CUDA kernels: {error}")
        return
    found = re.findall(
        r"entry function '(\w+)' for 'sm_(\d+)'.*?Used (\d+) registers", printed, re.S
    )
    machines = [name.replace(".", "") for name in ARCHITECTURES]
    rows = (
        [
            name,
            *(
                next(r for symbol, sm, r in found if sm == machine and re.search(pattern, symbol))
                for machine in machines
            ),
        ]
        for name, pattern in KERNELS.items()
    )
    table(
        f"Registers per thread, nvcc {toolkit.version[0]}.{toolkit.version[1]}",
        ["kernel", *(f"sm_{m}" for m in machines)],
        rows,
    )

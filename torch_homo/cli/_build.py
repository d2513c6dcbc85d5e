"""``torch-homo build``."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

import torch

from .._backend import build, cuda


def configure(parser: ArgumentParser) -> None:
    text = "build the CUDA kernels even without a GPU, for TORCH_CUDA_ARCH_LIST"
    parser.add_argument("--cuda", action="store_true", help=text)


def run(options: Namespace) -> None:
    with_cuda = options.cuda or (torch.cuda.is_available() and torch.version.cuda)
    for part, what in build.PARTS.items():
        if with_cuda:
            library = cuda.build_cuda(part)
            print(f"{what.format('CUDA')} for {', '.join(cuda.architectures())}: {library}")
        print(f"{what.format('CPU')}: {build.build_cpu(part)}", flush=True)

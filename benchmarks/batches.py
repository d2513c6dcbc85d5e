"""Batches of small cells and flat cells, against one large cell."""

from __future__ import annotations

import argparse
import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

import torch_homo as th

from .measure import in_turn, table
from support import cells


def _grey(solid: Tensor) -> Tensor:
    return 0.1 + 0.9 * solid.float()


def _disc(n: int, flat: int) -> Tensor:
    x = (torch.arange(n) + 0.5) / n - 0.5
    return (x[:, None] ** 2 + x**2 < 0.35**2).unsqueeze(flat)


def _noise(count: int, *shape: int) -> Tensor:
    noise = torch.randn(count, *shape, generator=torch.Generator().manual_seed(0))
    return (8 * th.density_filter(noise, 3)).sigmoid()


def ih_gan_cells(parameters: Tensor) -> Tensor:
    """The cells of the IH-GAN data set for parameters ``[cell, 6]``: blends of three surfaces."""
    angles = 2 * math.pi * torch.linspace(-0.5, 0.5, 41)
    x, y, z = torch.meshgrid(angles, angles, angles, indexing="ij")
    product, (cx, cy, cz) = x.cos() * y.cos() * z.cos(), ((2 * t).cos() for t in (x, y, z))
    surfaces = [
        x.cos() + y.cos() + z.cos(),
        product - x.sin() * y.sin() * z.sin(),
        8 * product + cx * cy * cz - (cx * cy + cy * cz + cz * cx),
    ]
    weights, levels = parameters.float()[..., None, None, None].split(3, 1)
    weights = weights * torch.tensor([4, 4, 1]).view(3, 1, 1, 1)
    return (weights * (torch.stack(surfaces) + levels)).sum(1) > 0


def _work(options: argparse.Namespace) -> Iterator[tuple[str, Tensor, bool]]:
    """Each row's name and field, and whether it takes a gradient."""
    for count, n in ((256, 8), (64, 16), (16, 32), (4, 64), (1, 32)):
        yield f"{count} of {n}³", _grey(cells.gyroid(n)).repeat(count, 1, 1, 1), True
    for flat in range(3):
        field = _grey(_disc(512, flat))
        yield f"a disc in {' × '.join(map(str, field.shape))}", field, True  # noqa: RUF001
    if options.ih_gan:
        parameters = torch.from_numpy(np.load(options.ih_gan))
        yield "16 of IH-GAN's cells, forward only", ih_gan_cells(parameters[::58]).float(), False
    for count, shape in ((50, (12, 12, 12)), (20, (24, 24, 24)), (64, (48, 48, 1))):
        name = " × ".join(map(str, shape))  # noqa: RUF001
        yield f"{count} of {name}, filtered noise", _grey(_noise(count, *shape)), True


def _solve(field: Tensor, gradient: bool) -> None:
    C = th.homogenize(field.detach().requires_grad_(gradient))
    if gradient:
        th.bulk_modulus(C).sum().backward()


def run(options: argparse.Namespace) -> None:
    large = _grey(cells.gyroid(64 if options.quick else 128)).to(options.device)

    def rows() -> Iterator[list[object]]:
        for name, field, gradient in _work(options):
            fields = field.to(options.device), large
            times = in_turn([functools.partial(_solve, each, gradient) for each in fields], 15)
            cell = th.Homogenizer()
            cell(fields[0])
            ratio = times[0] / field.numel() / (times[1] / large.numel())
            yield [name, cell.report.iterations, 1e3 * times[0], 1e3 * times[1], ratio]

    header = ["work", "CG steps", "ms", "ms of the large gyroid", "time a voxel, against that"]
    table("Small and flat cells", header, rows())

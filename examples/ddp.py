"""Use DistributedDataParallel to train one network that gives a stiff cell for any volume.

    torchrun --nproc-per-node 2 examples/ddp.py
    python examples/ddp.py

Each rank solves its own cells of the batch. Only the network's gradients travel between ranks.
"""

import os
from pathlib import Path

import flags
import torch
import torch.distributed as dist
from matplotlib.figure import Figure

import torch_homo as th
from torch_homo.plot import render

SYMMETRY = "reflect6"
VOLUMES = torch.linspace(0.2, 0.5, 8)  # the whole batch, which the ranks divide


class Designer(torch.nn.Module):
    """Maps each volume to its cell's loss: minus the log bulk modulus, plus a roughness penalty."""

    def __init__(self, resolution: int, accuracy: float = 1e-2) -> None:
        super().__init__()
        self.resolution = resolution
        self.network = th.CoordinateNetwork(SYMMETRY, conditions=1, waves=48)
        self.cell = th.Homogenizer(symmetry=SYMMETRY, solver=th.Solver(accuracy=accuracy))

    def logits(self, volumes: torch.Tensor) -> torch.Tensor:
        return self.network(self.resolution, (volumes[:, None] - 0.35) / 0.15)

    def forward(self, volumes: torch.Tensor, progress: float) -> torch.Tensor:
        logits = self.logits(volumes)
        density = th.exact_volume(logits, volumes, spread=2 * 6**progress)
        C = self.cell(th.simp(density, penalty=2 + progress))
        return 0.015 * 0.1**progress * th.roughness(logits) - th.bulk_modulus(C).log()


def train(designer: Designer, volumes: torch.Tensor, steps: int) -> None:
    model, rank, ranks = designer, 0, 1
    if dist.is_initialized():
        model = torch.nn.parallel.DistributedDataParallel(designer)
        rank, ranks = dist.get_rank(), dist.get_world_size()
    if ranks > len(volumes):
        raise SystemExit(f"{ranks} ranks need at least as many cells; lengthen VOLUMES")
    mine = volumes[rank::ranks]  # the same cells at every step, so that warm starts stay useful
    optimizer = torch.optim.Adam(model.parameters(), lr=0.01, betas=(0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.01 * (1 - step / steps)
        optimizer.zero_grad()
        # DDP averages over ranks. This factor turns that into the mean over cells, even when the
        # ranks have different numbers of cells.
        (model(mine, step / steps).sum() * ranks / len(volumes)).backward()
        optimizer.step()


@torch.no_grad()
def show(designer: Designer, volumes: torch.Tensor, picture: Path) -> None:
    """Solve and draw the binary cells for volumes that the training did not use."""
    figure = Figure(figsize=(10, 2.7), layout="constrained")
    densities = th.exact_volume(designer.logits(volumes), volumes, spread=1)
    for axes, volume, density in zip(
        figure.subplots(1, len(volumes)), volumes.tolist(), densities, strict=True
    ):
        solid = th.binarize(density, volume, SYMMETRY)
        bulk = th.bulk_modulus(th.homogenize(solid, symmetry=SYMMETRY)).item()
        share = bulk / th.hashin_shtrikman_bulk(volume)
        title = f"volume {volume:.2f}\nbulk {bulk:.3f}\n{share:.0%} of the bound"
        print(title.replace("\n", ", "))
        axes.imshow(render(solid, 300).crop((300, 0, 600, 300)))  # the view that is cut open
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig(picture, bbox_inches="tight")


def main() -> None:
    options, device = flags.parse(__doc__, resolution=32, steps=100), torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
        torch.cuda.set_device(device)
    if dist.is_torchelastic_launched():
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    designer = Designer(options.resolution).to(device)
    train(designer, VOLUMES.to(device), options.steps)
    if dist.is_initialized():
        dist.destroy_process_group()
    if int(os.environ.get("RANK", 0)) == 0:
        show(designer, torch.linspace(0.25, 0.45, 5, device=device), options.output / "ddp.png")


if __name__ == "__main__":
    main()

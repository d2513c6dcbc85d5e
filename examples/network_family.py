"""Train one network on batches of cells, to give a stiff cell for any Zener ratio in a range."""

import flags
import torch
from matplotlib.figure import Figure

import torch_homo as th
from torch_homo.plot import render

VOLUME, SYMMETRY, BATCH = 0.3, "reflect6", 4
LEAST, MOST = 0.6, 1.4  # the range of Zener ratios
options = flags.parse(__doc__, resolution=32, steps=300)

network = th.CoordinateNetwork(SYMMETRY, conditions=1, waves=48)
cell = th.Homogenizer(symmetry=SYMMETRY, solver=th.Solver(accuracy=1e-2))
optimizer = torch.optim.Adam(network.parameters(), lr=0.01, betas=(0.9, 0.99))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
random = torch.Generator().manual_seed(0)


def logits_for(targets: torch.Tensor, resolution: int) -> torch.Tensor:
    """The logits of a cell for each Zener ratio. The network's input runs from -1 to 1."""
    return network(resolution, (2 * (targets - LEAST) / (MOST - LEAST) - 1)[:, None])


for step in range(options.steps):
    # Each cell of the batch draws from its own part of the range, so its warm start stays useful.
    places = (torch.arange(BATCH) + torch.rand(BATCH, generator=random)) / BATCH
    targets, progress = LEAST + (MOST - LEAST) * places, step / options.steps
    optimizer.zero_grad()
    logits = logits_for(targets, options.resolution)
    density = th.exact_volume(logits, VOLUME, spread=2 * 6**progress)
    C = cell(th.simp(density, penalty=2 + progress))  # [BATCH, 6, 6]
    mismatch = (th.zener_ratio(C) / targets).log().square()
    smoothing = 0.015 * 0.1**progress * th.roughness(logits)
    (10 * progress * mismatch + smoothing - th.bulk_modulus(C).log()).mean().backward()
    optimizer.step()
    schedule.step()

# Binary cells for new Zener ratios, on a grid twice as fine, with no further optimization.
targets = torch.linspace(LEAST, MOST, 5)
with torch.no_grad():
    density = th.exact_volume(logits_for(targets, 2 * options.resolution), VOLUME, spread=1)
solids = th.binarize(density, VOLUME, SYMMETRY)
stiffnesses = th.homogenize(solids, symmetry=SYMMETRY)

figure = Figure(figsize=(10, 2.5), layout="constrained")
for axes, target, solid, C in zip(figure.subplots(1, 5), targets, solids, stiffnesses, strict=True):
    title = f"Zener {th.zener_ratio(C):.2f} for {target:.1f}\nbulk {th.bulk_modulus(C):.3f}"
    print(title.replace("\n", ", "))
    axes.imshow(render(solid, 300).crop((300, 0, 600, 300)))  # the view that is cut open
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()
figure.savefig(options.output / "network_family.png")

"""Label a data set, and train a decoder from target elastic constants to cells that have them."""

import flags
import torch
from matplotlib.figure import Figure

import torch_homo as th

SYMMETRY, BATCH, NAMES = "reflect6", 16, ("bulk modulus", "(C11 - C12) / 2", "C44")
options = flags.parse(__doc__, resolution=24, steps=600)
n, random = options.resolution, torch.Generator().manual_seed(0)


def constants_of(C: torch.Tensor) -> torch.Tensor:
    """The three constants of a cubic cell."""
    return torch.stack([th.bulk_modulus(C), (C[:, 0, 0] - C[:, 0, 1]) / 2, C[:, 3, 3]], 1)


def labelled(count: int) -> torch.Tensor:
    """The volume and the constants of random binary cells, without those that hardly hold."""
    noise = th.density_filter(torch.randn(count, n, n, n, generator=random), n / 3)
    volumes = 0.35 + 0.35 * torch.rand(count, generator=random)
    solids = th.exact_volume(th.symmetrize(noise, SYMMETRY), volumes, spread=50) > 0.5
    constants = constants_of(th.homogenize(solids, symmetry=SYMMETRY, on_failure="nan"))
    return torch.cat([volumes[:, None], constants], 1)[(constants > 0.01).all(1)]


labels = torch.cat([labelled(32) for _ in range(2 + options.steps // 25)])
unseen, training = labels.tensor_split([len(labels) // 5])
mean, deviation = training.log().mean(0), training.log().std(0)

decoder = th.ConvolutionalDecoder(4, n, SYMMETRY)
cell = th.Homogenizer(symmetry=SYMMETRY, solver=th.Solver(accuracy=1e-2), on_failure="nan")
optimizer = torch.optim.Adam(decoder.parameters(), lr=0.004, betas=(0.9, 0.99))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)


def densities_for(targets: torch.Tensor, spread: float) -> torch.Tensor:
    logits = decoder((targets.log() - mean) / deviation)
    return th.exact_volume(logits, targets[:, 0], spread=spread)


# The loss compares constants, not voxels: many different cells have the same constants.
for step in range(options.steps):
    targets = training[torch.randint(len(training), (BATCH,), generator=random)]
    density = densities_for(targets, spread=3 * 10 ** (step / options.steps))
    found = constants_of(cell(th.simp(density, penalty=2, floor=1e-3)))
    optimizer.zero_grad()
    (found / targets[:, 1:]).log().abs().nanmean().backward()  # a failed cell is NaN
    torch.nn.utils.clip_grad_norm_(decoder.parameters(), 1.0)
    optimizer.step()
    schedule.step()

with torch.no_grad():
    solids = densities_for(unseen, spread=50) > 0.5
found = constants_of(th.homogenize(solids, symmetry=SYMMETRY))
errors = (found / unseen[:, 1:] - 1).abs()

print(f"trained on {len(training)} targets; binary cells for {len(unseen)} unseen targets:")
figure = Figure(figsize=(9, 3), layout="constrained")
for k, (axes, name) in enumerate(zip(figure.subplots(1, 3), NAMES, strict=True)):
    median, worst_tenth = errors[:, k].quantile(torch.tensor([0.5, 0.9]))
    print(f"{name}: median error {median:.1%}, 90th percentile {worst_tenth:.1%}")
    axes.axline((0, 0), slope=1, color="0.7")
    axes.plot(unseen[:, 1 + k], found[:, k], ".")
    axes.set(title=name, xlabel="target", ylabel="binary cell")
figure.savefig(options.output / "inverse_model.png")

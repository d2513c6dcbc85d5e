"""A loss on the local fields: reshape a square hole in a plate until its corners are relieved."""

import flags
import torch
from matplotlib.figure import Figure

import torch_homo as th

options = flags.parse(__doc__, resolution=192, steps=60)
line = (torch.arange(n := options.resolution) + 0.5) / n - 0.5
y, z = torch.meshgrid(line, line, indexing="ij")
waves = torch.cos(torch.atan2(z, y)[..., None] * torch.tensor([2, 4]))
shape = torch.tensor([0, -0.14], requires_grad=True)  # of the hole's outline
optimizer, pictures = torch.optim.Adam([shape], lr=0.01), []
for step in range(options.steps):
    radius = 1 + waves @ shape
    radius = 0.2 * radius / (1 + shape.square().sum() / 2).sqrt()  # the area stays
    plate = torch.sigmoid(2 * n * (torch.hypot(y, z) - radius))[None] + 1e-6
    stress = th.local_fields(plate, [0, 1, 0.4, 0, 0, 0]).von_mises[0]
    optimizer.zero_grad()
    # Where the outline is grey, the solid carries more than the mean stress.
    (stress / plate[0].sqrt()).pow(10).mean().log().backward()
    optimizer.step()
    if step in (0, options.steps - 1):
        pictures.append(stress.detach())
        print(f"step {step}: peak stress {stress.max():.2f}")

figure = Figure(figsize=(7.4, 3.3), layout="constrained")
for axes, stress, title in zip(figure.subplots(1, 2), pictures, ("before", "after"), strict=False):
    image = axes.imshow(stress.T.numpy(), cmap="inferno", vmax=pictures[0].max().item())
    axes.set(title=f"{title}: peak {stress.max():.2f}", xticks=[], yticks=[])
figure.colorbar(image, label="von Mises stress")
figure.savefig(options.output / "stress_loss.png")

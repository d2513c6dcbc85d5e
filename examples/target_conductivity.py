"""Design a porous cell with a given conductivity tensor, which conducts best along x = y."""

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=32, steps=150)
target = torch.tensor([[0.16, 0.06, 0.0], [0.06, 0.16, 0.0], [0.0, 0.0, 0.08]])

rho = th.initial_density(options.resolution, 0.3, "P").requires_grad_()
cell = th.ConductivityHomogenizer()
optimizer = th.MMA([rho], move=0.05)
for step in range(options.steps):
    sharpness = 2 ** (1 + 6 * step / options.steps)
    density = th.project(th.density_filter(rho, radius=2.5), sharpness)
    mismatch = (cell(th.simp(density, floor=1e-4)) - target).square().sum()
    optimizer.zero_grad()
    (mismatch + 0.002 * density.mean()).backward()  # the second term penalizes volume
    optimizer.step()

# Some voxels are still grey. Try nine thresholds, and keep the one that matches the tensor best.
cuts = density > torch.linspace(0.1, 0.9, 9).view(-1, 1, 1, 1)
found = th.conductivity(cuts)
best = (found - target).square().sum((1, 2)).argmin()
solid = cuts[best]
torch.set_printoptions(precision=3, sci_mode=False)
print("target", target, sep="\n")
print(f"the binary design, at volume {solid.float().mean():.3f}", found[best], sep="\n")
th.save_picture(options.output / "target_conductivity.png", solid, size=360)

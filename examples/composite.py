"""A cast iron with graphite nodules: its stiffness, conductivity, expansion and local stresses."""

import flags
import torch
from matplotlib.figure import Figure

import torch_homo as th

options = flags.parse(__doc__, resolution=96)
n = options.resolution
torch.manual_seed(0)
line = (torch.arange(n) + 0.5) / n
points = torch.cartesian_prod(line, line, line).view(n, n, n, 3)
graphite = torch.zeros(n, n, n, dtype=torch.bool)
while graphite.float().mean() < 0.11:  # nodules wrap around the cell, and may touch
    offsets = (points - torch.rand(3) + 0.5) % 1 - 0.5
    graphite |= offsets.norm(dim=-1) < 0.04 + 0.06 * torch.rand(())

weights = torch.stack([graphite, ~graphite])
materials = [th.Isotropic(young=39.7, poisson=0.2225), th.Isotropic(young=210, poisson=0.3)]  # GPa
C, expansion = th.ThermoelasticHomogenizer(materials, [4e-6, 12e-6])(weights)
torch.set_printoptions(precision=2, sci_mode=False)
print("stiffness, GPa", C, sep="\n")
print("expansion, 1e-6 / K", 1e6 * expansion, sep="\n")
print("conductivity, W / (m K)", th.conductivity(weights, [129, 80.4]), sep="\n")

strain = torch.linalg.solve(C, torch.tensor([0.1, 0, 0, 0, 0, 0]))  # 100 MPa tension along x
fields = th.local_fields(weights, strain, materials)
fields.save(options.output / "composite.vti")

figure = Figure(figsize=(7.4, 3.3), layout="constrained")
left, right = figure.subplots(1, 2)
cut = int(graphite.sum((0, 1)).argmax())
left.imshow(~graphite[:, :, cut].T.numpy(), cmap="gray", vmin=-0.3, vmax=1.2, origin="lower")
image = right.imshow(1e3 * fields.von_mises[:, :, cut].T.numpy(), cmap="inferno", origin="lower")
figure.colorbar(image, label="MPa")
left.set(title="graphite in iron", xlabel="x", ylabel="y")
right.set(title="von Mises stress, 100 MPa along x", xlabel="x")
figure.savefig(options.output / "composite.png")

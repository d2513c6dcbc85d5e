"""Optimize shape parameters: make a strut lattice isotropic, and a TPMS wall stiffer."""

import flags
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import torch_homo as th
from torch_homo.plot import render

VOLUME, SYMMETRY = 0.25, "reflect6"
options = flags.parse(__doc__, resolution=48, steps=40)

lattice = th.StrutLattice(["cubic", "bcc"], radius=[0.05, 0.09], symmetry=SYMMETRY)
wall = th.TPMS({"P": 1.0, "IWP": 0.0}, thickness=0.1, symmetry=SYMMETRY)
figure = Figure(figsize=(9, 5), layout="constrained")


def show(axes: Axes, name: str, shape: torch.nn.Module) -> None:
    """Solve and draw the binary design, on a grid twice as fine as that of the training."""
    solid = th.binarize(shape(2 * options.resolution, VOLUME), VOLUME, SYMMETRY)
    C = th.homogenize(solid, symmetry=SYMMETRY)
    title = f"{name}: Zener ratio {th.zener_ratio(C):.2f}, E {th.young_modulus(C, (1, 0, 0)):.3f}"
    print(title)
    axes.imshow(render(solid, 300))
    axes.set_title(title, fontsize=10)
    axes.set_axis_off()


runs = [
    ("Struts", lattice, 0.003, lambda C: th.zener_ratio(C).log().square()),
    ("Wall", wall, 0.03, lambda C: -th.young_modulus(C, (1, 0, 0)).log()),
]
for (before, after), (name, shape, rate, loss) in zip(figure.subplots(2, 2), runs, strict=True):
    show(before, f"{name}, at first", shape)
    cell = th.Homogenizer(symmetry=SYMMETRY, solver=th.Solver(accuracy=1e-2))
    optimizer = torch.optim.Adam(shape.parameters(), lr=rate, betas=(0.5, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    for _ in range(options.steps):
        optimizer.zero_grad()
        C = cell(th.simp(shape(options.resolution, VOLUME), penalty=2))
        loss(C).backward()
        optimizer.step()
        schedule.step()
    show(after, f"{name}, trained", shape)

print("radii, before the common offset that sets the volume:", lattice.radii.tolist())
print("weights of P and IWP:", wall.weights.tolist())
figure.savefig(options.output / "implicit_shapes.png")

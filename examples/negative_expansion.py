"""Design a cell that shrinks when heated. It is made of void and two solids that both expand."""

import flags
import torch
from matplotlib.figure import Figure

import torch_homo as th

options = flags.parse(__doc__, resolution=32, steps=120)
n, symmetry = options.resolution, "reflect6"
materials, expansion = [th.Isotropic(), th.Isotropic()], [1.0, 10.0]

line = ((torch.arange(n) + 0.5) / n - 0.5).abs()
points = torch.cartesian_prod(line, line, line).sort(descending=True).values.view(n, n, n, 3)


def strut(start: list[float], end: list[float]) -> torch.Tensor:
    """A blurred strut and its copies under cubic symmetry. The origin is the cell's centre."""
    offset, axis = points - torch.tensor(start), torch.tensor(end) - torch.tensor(start)
    nearest = (offset @ axis / axis.square().sum()).clamp(0, 1)[..., None] * axis
    return torch.exp(-(offset - nearest).square().sum(-1) / 0.08**2)


# From a random start, the optimizer ends with a cell of the first solid only. So the start is a
# mechanism: a frame of the second solid, whose expansion flattens the pyramids of struts that join
# it to the neighbouring cells.
frame, pyramids = strut([0.3, 0.3, 0], [0.3] * 3), strut([0.5, 0, 0], [0.3] * 3)
# Two design variables per voxel: its density, and the share of the second solid in it.
design = torch.stack([frame.maximum(pyramids), (1 + frame - pyramids) / 2]).requires_grad_()
cell = th.ThermoelasticHomogenizer(materials, expansion, symmetry=symmetry)
optimizer = th.MMA([design], symmetry=symmetry, move=0.05)
for step in range(options.steps):
    sharpness = 2 ** (1 + 5 * step / options.steps)
    smooth = th.symmetrize(th.density_filter(design, radius=2), symmetry)
    solid, share = th.project(smooth, sharpness)
    C, alpha = cell(th.simp(solid, floor=1e-4) * torch.stack([1 - share, share]))
    limits = [1 - th.bulk_modulus(C) / 0.01, 1 - th.shear_modulus(C) / 0.002]
    optimizer.zero_grad()
    optimizer.backward(alpha.trace(), limits)
    optimizer.step()

phases = torch.stack([share <= 0.5, share > 0.5]) & (solid > 0.5)
C, alpha = cell(phases + 1e-6)
summary = (
    f"The solids expand by {expansion[0]:g} and {expansion[1]:g}, the cell by {alpha[0, 0]:.1f}"
)
print(f"{summary}; its bulk modulus is {th.bulk_modulus(C):.4f}")

figure = Figure(figsize=(9, 3.2), layout="constrained")
*views, cut = figure.subplots(1, 3, subplot_kw={"xticks": [], "yticks": []})
for axes, phase, name in zip(views, phases, ("first", "second"), strict=True):
    axes.imshow(th.plot.render(phase, 360).crop((0, 0, 360, 360)))
    axes.set(title=f"the {name} solid", frame_on=False)
colours = torch.tensor([[1, 1, 1], [0.2, 0.4, 0.7], [0.85, 0.25, 0.15]])
cut.imshow(colours[(phases[0] + 2 * phases[1]).diagonal()].numpy(), aspect=2**-0.5)
cut.set_title("x = y: first blue, second red")
figure.suptitle(summary)
figure.savefig(options.output / "negative_expansion.png")

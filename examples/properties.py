"""The elastic constants of a gyroid sheet and of a frame, and their Young's moduli by direction."""

import flags
import torch
from matplotlib.figure import Figure

import torch_homo as th

options = flags.parse(__doc__, resolution=48)
t = 2 * torch.pi * (torch.arange(options.resolution) + 0.5) / options.resolution
x, y, z = torch.meshgrid(t, t, t, indexing="ij")
cells = {
    "gyroid": (x.sin() * y.cos() + y.sin() * z.cos() + z.sin() * x.cos()).abs() < 0.46,
    "frame": (torch.stack([x, y, z]).cos() > 0.4).sum(0) >= 2,
}
angles = torch.linspace(0, 2 * torch.pi, 361)
directions = torch.stack([angles.cos(), angles.sin(), 0 * angles], -1)

figure = Figure(figsize=(5, 4), layout="constrained")
axes = figure.add_subplot(projection="polar")
axes.set_title("Young's modulus in the xy plane, over the\nHashin-Shtrikman bound for isotropy")
for name, solid in cells.items():
    C, volume = th.homogenize(solid), solid.float().mean().item()
    bounds = th.hashin_shtrikman_bounds(volume)
    print(f"{name}, volume {volume:.3f}")
    for constant, value in th.engineering_constants(C).items():
        print(f"  {constant:6} {value:.4f}")
    print(f"  Zener ratio {th.zener_ratio(C):.3f}")
    print(f"  universal anisotropy {th.universal_anisotropy(C):.3f}")
    print(f"  share of the bulk bound {th.bulk_modulus(C) / bounds.bulk:.3f}")
    axes.plot(angles, th.young_modulus(C, directions) / bounds.young, label=name)
axes.set_rticks([0.5, 1])
figure.legend(loc="lower right")
figure.savefig(options.output / "properties.png")

"""Passive regions: a stiff cell around three pipes, whose bores stay void and walls solid."""

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
t = ((torch.arange(options.resolution) + 0.5) / options.resolution - 0.5) ** 2
x, y, z = torch.meshgrid(t, t, t, indexing="ij")
to_axis = torch.stack([x + y, y + z, z + x]).amin(0).sqrt()
bore, wall = to_axis < 0.13, (to_axis >= 0.13) & (to_axis < 0.16)
design = th.optimize(
    "bulk",
    keep_void=bore,
    keep_solid=wall,
    starts=3,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(f"bulk modulus: {th.bulk_modulus(design.C):.4f}")
print(th.connectivity(design.solid))
th.save_picture(options.output / "held_regions.png", design.solid)

"""A light cell with a given orthotropic stiffness."""

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=48, steps=300)
target = torch.tensor([0.04, 0.07, 0.12, 0.03, 0.025, 0.02]).diag()
target[:3, :3] += 0.025
design = th.optimize(
    target=target,
    symmetry="reflect3",
    volume=0.5,
    starts=2,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(
    f"relative error {th.target_error(design.C, target).sqrt():.1%}, at volume {design.volume:.3f}"
)
th.save_picture(options.output / "target.png", design.solid)

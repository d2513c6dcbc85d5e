"""A constraint on C: the most stiffness along the axes, at a given stiffness in shear."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
design = th.optimize(
    lambda C, step: -C[0, 0],
    constraints=[lambda C: 0.055 - th.shear_modulus(C)],  # each is to be at most 0
    starts=3,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(f"C11 = {design.C[0, 0]:.4f}, G = {th.shear_modulus(design.C):.4f}, met: {design.feasible}")
th.save_picture(options.output / "constraints.png", design.solid)

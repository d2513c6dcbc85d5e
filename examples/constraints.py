"""A constraint on C: maximize the shear modulus, with a lower limit on Young's modulus."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
design = th.optimize(
    "shear",
    constraints=[lambda C: 0.15 - th.young_modulus(C, [1, 0, 0])],  # met when <= 0
    starts=3,
    resolution=options.resolution,
    max_iterations=options.steps,
)
young, shear = th.young_modulus(design.C, [1, 0, 0]), th.shear_modulus(design.C)
print(f"E = {young:.4f}, G = {shear:.4f}, feasible: {design.feasible}")
th.save_picture(options.output / "constraints.png", design.solid)

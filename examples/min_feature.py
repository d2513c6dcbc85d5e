"""A minimum feature size: no wall or strut thinner than a tenth of the cell."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
thickness = max(2, options.resolution / 10)
design = th.optimize(
    "shear",
    min_feature=thickness,
    starts=2,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(f"shear modulus: {th.shear_modulus(design.C):.4f}, feasible: {design.feasible}")
th.save_picture(options.output / "min_feature.png", design.solid)

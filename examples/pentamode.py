"""A pentamode: a solid that resists compression, and shears almost like a liquid."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=128, steps=300)
design = th.optimize(
    "pentamode", volume=0.1, resolution=options.resolution, max_iterations=options.steps
)
C = design.smooth_C
bulk, shears = th.bulk_modulus(C), (C[3, 3], (C[0, 0] - C[0, 1]) / 2)
print(f"K = {bulk:.2g} is {bulk / shears[0]:.0f} and {bulk / shears[1]:.0f} times the shear moduli")
th.save_picture(options.output / "pentamode.png", design.solid)

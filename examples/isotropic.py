"""Maximize the shear modulus of a cell that is constrained to be isotropic."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
design = th.optimize(
    "shear", isotropic=True, starts=3, resolution=options.resolution, max_iterations=options.steps
)
share = th.shear_modulus(design.C) / th.hashin_shtrikman_bounds(0.3).shear
print(f"Zener ratio {th.zener_ratio(design.C):.3f}; {share:.1%} of the Hashin-Shtrikman bound")
th.save_picture(options.output / "isotropic.png", design.solid)

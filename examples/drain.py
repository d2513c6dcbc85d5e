"""A printable cell: stiff, isotropic, and with holes through which the powder runs out."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=128, steps=300)
design = th.optimize(
    "young",
    isotropic=True,
    volume=0.2,
    drain=max(2, options.resolution / 8),  # the diameter of a ball, in voxels
    resolution=options.resolution,
    max_iterations=options.steps,
)
share = th.young_modulus(design.smooth_C) / th.hashin_shtrikman_bounds(0.2).young
print(f"Young's modulus: {share:.0%} of the upper bound; {th.connectivity(design.solid)}")
inside_out = design.solid.roll([options.resolution // 2] * 3, (0, 1, 2))  # the same lattice
th.save_picture(options.output / "drain.png", inside_out)

"""Design a cell with a negative Poisson's ratio, and check that it is one connected piece."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
design = th.optimize(
    "poisson", volume=0.2, resolution=options.resolution, max_iterations=options.steps
)
print(f"nu = {th.poisson_ratio(design.C):.3f}, E = {th.young_modulus(design.C, [1, 0, 0]):.4f}")
print(th.connectivity(design.solid))
th.save_picture(options.output / "auxetic.png", design.solid)

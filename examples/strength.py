"""The strongest cell with a Poisson's ratio of -0.5, and its stress when it begins to yield."""

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=300)
titanium, pull = th.Isotropic(110e3, 0.3), torch.tensor([1.0, 0, 0, 0, 0, 0])  # MPa
design = th.optimize(
    "strength",
    stress=pull,
    material=titanium,
    yield_stress=900,
    constraints=lambda C: th.poisson_ratio(C) + 0.53,
    volume=0.2,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(f"its smooth surface yields under a pull of {design.smooth_strength[0]:.1f} MPa")
worst = th.yield_strength(design.solid, "worst", titanium, yield_stress=900, symmetry="reflect6")
print(f"its voxels yield under the worst stress at {worst:.1f} MPa")

strain = torch.linalg.pinv(design.C) @ (design.smooth_strength[0] * pull)
stress = th.local_fields(design.solid, strain, titanium, symmetry="reflect6").von_mises
label = "von Mises stress in each voxel, MPa"
th.save_picture(options.output / "strength.png", design.solid, colour=stress, label=label)

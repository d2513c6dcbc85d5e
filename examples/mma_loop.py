"""Your own loop with MMA, RAMP and a projection: minimize the volume for given K and G."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=120)
rho = th.initial_density(options.resolution, 0.3, "IWP", "reflect6").requires_grad_()
cell = th.Homogenizer(symmetry="reflect6", solver=th.Solver(accuracy=1e-2))
optimizer = th.MMA([rho], symmetry="reflect6", move=0.05)
for step in range(options.steps):
    beta = 32 ** (step / options.steps)
    density = th.project(th.density_filter(rho, radius=3), beta)
    C = cell(th.ramp(density))
    optimizer.zero_grad()
    optimizer.backward(density.mean(), [0.05 - th.bulk_modulus(C), 0.035 - th.shear_modulus(C)])
    optimizer.step()

solid = th.binarize(density, density.mean().item(), "reflect6")
C = th.homogenize(solid, symmetry="reflect6")
print(f"volume {density.mean():.3f}, K = {th.bulk_modulus(C):.4f}, G = {th.shear_modulus(C):.4f}")
th.save_picture(options.output / "mma_loop.png", solid)

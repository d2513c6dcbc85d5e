"""The paper's design loop, written out: maximize the bulk modulus."""

import flags

import torch_homo as th

options = flags.parse(__doc__, resolution=64, steps=100)
rho = th.initial_density(options.resolution, volume=0.3, symmetry="reflect6").requires_grad_()
cell = th.Homogenizer(symmetry="reflect6", solver=th.Solver(accuracy=1e-2))
optimizer = th.OC([rho], volume=0.3, symmetry="reflect6")
for _ in range(options.steps):
    optimizer.zero_grad()
    C = cell(th.simp(th.sensitivity_filter(rho, radius=2), penalty=3))
    (-th.bulk_modulus(C)).backward()
    optimizer.step()

solid = th.binarize(rho, volume=0.3)
print(f"bulk modulus: {th.bulk_modulus(th.homogenize(solid, symmetry='reflect6')):.4f}")
th.save_picture(options.output / "design_loop.png", solid)

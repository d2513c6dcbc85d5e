"""A gradient penalty: a cell that is stiff, and loses little to a flaw in any one place."""

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=48, steps=60)
n, symmetry = options.resolution, "reflect6"
rho = th.initial_density(n, 0.3, "IWP", symmetry).requires_grad_()
cell, optimizer = th.Homogenizer(symmetry=symmetry), th.MMA([rho], 0.3, symmetry)
for step in range(options.steps):
    density = th.project(th.density_filter(rho), beta=1 + 8 * step / options.steps)
    modulus = th.shear_modulus(cell(th.simp(density, floor=1e-4))).log()
    # What each voxel is worth. `create_graph` makes that differentiable in its turn.
    (worth,) = torch.autograd.grad(modulus, density, create_graph=True)
    unevenness = (n**3 * worth * density).square().mean().log()
    optimizer.zero_grad()
    (0.5 * unevenness - modulus).backward()
    optimizer.step()
print(f"shear modulus {modulus.exp():.4f}, unevenness {unevenness.exp():.1f}")
label = "the stiffness that a flaw here would cost"
solid, cost = density.detach() > 0.5, worth.detach().abs() / worth.abs().max().item()
th.save_picture(options.output / "second_derivative.png", solid, colour=cost, label=label)

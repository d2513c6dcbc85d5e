"""A constraint that sees the density: the stiffest cell with a clear view along its diagonals."""

import flags
import torch

import torch_homo as th


def blocked(C: torch.Tensor, cell: th.DesignCell) -> torch.Tensor:
    """The solid's share of a tube along one diagonal, less what is allowed."""
    line = (torch.arange(n := len(cell.density)) + 0.5) / n  # the grid changes between stages
    x, y, z = torch.meshgrid(line, line, line, indexing="ij")
    tube = (x - y) ** 2 + (y - z) ** 2 + (z - x) ** 2 < 3 * 0.12**2
    return cell.density[tube].mean() - 0.01


options = flags.parse(__doc__, resolution=64, steps=300)
design = th.optimize(
    "isotropic-shear",
    constraints=blocked,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(f"shear modulus: {th.shear_modulus(design.C):.4f}, feasible: {design.feasible}")
th.save_picture(options.output / "cell_objective.png", design.solid)

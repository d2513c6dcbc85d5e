"""Any torch expression in C can be the objective. This one makes a cell twice as stiff along z."""

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=48, steps=300)


def objective(C: torch.Tensor, step: int) -> torch.Tensor:
    """Maximize a smooth minimum of C11, C22 and C33 / 2, and keep some resistance to shear."""
    axial = torch.stack([C[0, 0], C[1, 1], C[2, 2] / 2])
    return (torch.logsumexp(-8 * axial.log(), 0) / 8).exp() + 0.01 / th.shear_modulus(C)


design = th.optimize(
    objective,
    symmetry="reflect3",
    starts=2,
    resolution=options.resolution,
    max_iterations=options.steps,
)
print(f"C33 / C11: {design.C[2, 2] / design.C[0, 0]:.2f}")
th.save_picture(options.output / "custom_objective.png", design.solid)

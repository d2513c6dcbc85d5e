"""Homogenization under torch.compile and autocast, and per-sample gradients with torch.func."""

import copy

import flags
import torch

import torch_homo as th

options = flags.parse(__doc__, resolution=16, steps=30)
n = options.resolution
torch.manual_seed(0)


class Decoder(torch.nn.Module):
    """Decodes a latent code into a cell, and returns the cell's bulk modulus."""

    def __init__(self) -> None:
        super().__init__()
        self.layer = torch.nn.Linear(4, n**3)
        self.cell = th.Homogenizer(symmetry="reflect6")

    def forward(self, code: torch.Tensor) -> torch.Tensor:
        rho = self.layer(code).sigmoid().unflatten(-1, (n, n, n))
        rho = th.density_filter(th.symmetrize(rho, "reflect6"))
        return th.bulk_modulus(self.cell(th.simp(rho)))


model, codes, targets = Decoder(), torch.eye(4), torch.tensor([0.05, 0.1, 0.15, 0.2])
# The default backend works too, and takes longer to compile.
compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
for _ in range(options.steps):
    optimizer.zero_grad()
    with torch.autocast("cpu", torch.bfloat16):  # the layer is in bfloat16, the solve in float32
        moduli = compiled(codes)
    (moduli / targets).log().square().sum().backward()
    optimizer.step()
print("targets:", targets, "\nreached:", moduli.detach())
print(model.cell.report)

exact = copy.deepcopy(model).double()
gradients = torch.func.vmap(torch.func.grad(exact))(codes.double())  # one batched solve
print("the gradient of each modulus with respect to its code:", gradients.detach(), sep="\n")

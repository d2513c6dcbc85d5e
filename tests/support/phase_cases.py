"""Materials with tensors for constants, and comparisons of values and gradients."""

from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.materials import Anisotropic, Orthotropic

CAST_IRON_SCAN = Path(__file__).parents[3] / "shared/samples/chfem/ggg40_100.raw"

COPPER = th.Anisotropic(torch.block_diag(121.4 + 47 * torch.eye(3), 75.4 * torch.eye(3)))
ORTHOTROPIC = {
    "young_x": 9.0, "young_y": 2.0, "young_z": 3.0,
    "poisson_yz": 0.35, "poisson_xz": 0.2, "poisson_xy": 0.3,
    "shear_yz": 0.7, "shear_xz": 1.1, "shear_xy": 1.6,
}  # fmt: skip


def cast_iron():
    """The weights of graphite and of iron in chfem's sample scan."""
    if not CAST_IRON_SCAN.exists():
        pytest.skip("needs chfem's sample scan")
    labels = np.fromfile(CAST_IRON_SCAN, np.uint8).reshape(100, 100, 100).T[:, ::-1, ::-1]
    return torch.from_numpy(np.stack([labels == 87, labels == 182]))


def leaf(values):
    return torch.as_tensor(values, dtype=torch.float64).detach().clone().requires_grad_()


def random_definite(size):
    root = torch.randn(size, size, dtype=torch.float64)
    return root @ root.T / size + 0.3 * torch.eye(size)


def weights_for(phases, shape, symmetry=None, batch=()):
    noise = th.symmetrize(torch.randn(*batch, phases, *shape, dtype=torch.float64), symmetry)
    return leaf((4 * noise).sigmoid() + 0.01)


def _from_compliance(young, poisson, shear):
    yz, xz, xy = poisson / young[[1, 0, 0]]
    coupling = torch.stack([0 * xy, xy, xz, xy, 0 * xy, yz, xz, yz, 0 * xy]).view(3, 3)
    return torch.block_diag(torch.diag(1 / young) - coupling, torch.diag(1 / shear)).inverse()


def _isotropic(*pairs):
    constants = leaf(pairs)
    matrices = [
        _from_compliance(E.expand(3), nu.expand(3), (E / (2 + 2 * nu)).expand(3))
        for E, nu in constants
    ]
    return [th.Isotropic(*pair) for pair in constants], [constants], torch.stack(matrices)


def _beside_isotropic(material, constants, matrix):
    materials, leaves, matrices = _isotropic((1.5, 0.2))
    return [material, *materials], [constants, *leaves], torch.cat([matrix[None], matrices])


def _orthotropic():
    constants = leaf(list(ORTHOTROPIC.values()))
    material = Orthotropic(**dict(zip(ORTHOTROPIC, constants, strict=True)))
    return _beside_isotropic(material, constants, _from_compliance(*constants.view(3, 3)))


def _anisotropic(matrix):
    C = leaf(matrix)
    return _beside_isotropic(Anisotropic(C), C, (C + C.T) / 2)


#: name: makes the materials, the leaves that they depend on, and their 6 x 6 matrices.
SOLIDS = {
    "one": lambda: _isotropic((2.0, 0.25)),
    "equal ratios": lambda: _isotropic((2.0, 0.25), (7.0, 0.25)),
    "two": lambda: _isotropic((2.0, 0.4), (9.0, 0.1)),
    "four": lambda: _isotropic((2.0, 0.2), (9.0, -0.4), (0.5, 0.45), (1.0, 0.0)),
    "orthotropic": _orthotropic,
    "cubic": lambda: _anisotropic(torch.block_diag(1 + torch.eye(3), 3 * torch.eye(3))),
    "anisotropic": lambda: _anisotropic(random_definite(6)),
}

SYMMETRIC = [
    ("reflect3", (5, 4, 3), "orthotropic"),
    ("reflect3", (1, 6, 2), "four"),
    ("reflect6", (5, 5, 5), "cubic"),
    ("reflect6", (6, 6, 6), "two"),
    ("rotate3", (6, 6, 6), "cubic"),
]


def results(value, *leaves, factors=None):
    """The value, and the gradients of a weighted sum of it."""
    if factors is None:
        factors = torch.arange(value.numel()).view(value.shape).mul(1.7).cos()
    total = (value * factors.to(value)).sum()
    return [value.detach().cpu(), *torch.autograd.grad(total, leaves, retain_graph=True)]


def assert_same(actual, expected):
    for index, (a, b) in enumerate(zip(actual, expected, strict=True)):
        assert a.shape == b.shape
        assert (a - b).abs().max() <= 1e-6 * b.abs().max(), index

"""Bad input gets an error that names the cause."""

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo._core import memory
from torch_homo.materials import Anisotropic, Orthotropic
from torch_homo.physics.conduction import conductivity
from torch_homo.physics.expansion import thermal_expansion
from torch_homo.physics.local import local_fields

from support.phase_cases import ORTHOTROPIC

ONES = torch.ones(4, 4, 4)
STEEL = th.Isotropic(210, 0.3)


def spoiled(value):
    field = torch.ones(2, 4, 5, 6)
    field[1, 2, 3, 4] = value
    return field


def design(objective="bulk", **options):
    return th.optimize(
        objective, **{"resolution": 8, "max_iterations": 3, "progress": False, **options}
    )


BAD_VALUES = {
    r"NaN at \[1, 2, 3, 4\]": lambda: th.homogenize(spoiled(torch.nan)),
    r"infinite value at \[1, 2, 3, 4\]": lambda: th.homogenize(spoiled(torch.inf)),
    "infinite": lambda: th.homogenize(spoiled(-torch.inf).numpy()),
    "negative.*clamp": lambda: th.homogenize(spoiled(-1e-12)),
    "empty": lambda: th.homogenize(torch.ones(4, 0, 4)),
    r"empty.*\(0, 4, 4, 4\)": lambda: th.homogenize(torch.ones(0, 4, 4, 4)),
    r"3 dimensions.*\(4, 4\).*None": lambda: th.homogenize(torch.ones(4, 4)),
    "3 dimensions": lambda: th.density_filter(torch.ones(())),
    "overflows": lambda: th.homogenize(ONES * 1e30, th.Isotropic(1e30)),
    "young.*positive": lambda: th.Isotropic(0),
    "young.*finite": lambda: th.Isotropic(float("nan")),
    "poisson.*0.5, not 0.5": lambda: th.Isotropic(1, 0.5),
    "poisson.*not -1": lambda: th.Isotropic(1, -1),
    r"list of 2 materials.*\[..., 2, x, y, z\].*stack": lambda: th.homogenize(ONES, [STEEL, STEEL]),
    "list for material is empty": lambda: th.homogenize(ONES, []),
    "every material is void": lambda: th.homogenize(ONES[None], [None]),
    "C must be a 6 x 6 array": lambda: Anisotropic(np.eye(3)),
    "C must be finite and symmetric": lambda: Anisotropic(np.triu(np.ones((6, 6)))),
    "C must be positive definite": lambda: Anisotropic(np.ones((6, 6))),
    "not positive definite.*poisson_xy": lambda: Orthotropic(**{**ORTHOTROPIC, "poisson_xy": 3}),
    "shear_xz must be positive": lambda: Orthotropic(**{**ORTHOTROPIC, "shear_xz": 0}),
    "young.*positive, not -1": lambda: th.Isotropic(torch.tensor(-1.0, requires_grad=True)),
    "paper's smoother.*one isotropic": lambda: conductivity(ONES, solver=th.Solver.paper()),
    "conductivity must be positive": lambda: conductivity(ONES, -1),
    "conductivity must be finite": lambda: conductivity(ONES, torch.tensor(torch.nan)),
    "a number or a 3 x 3 array.*list": lambda: conductivity(ONES, np.eye(3).tolist()),
    "conductivity of material 0.*'rotate3'": lambda: conductivity(
        ONES, np.diag([1, 1, 2]), symmetry="rotate3"
    ),
    "coefficient for each of the 1 materials": lambda: thermal_expansion(ONES, STEEL, [1, 2]),
    "thermal expansion of material 0.*None": lambda: thermal_expansion(
        ONES, STEEL, np.ones((3, 3)), symmetry="reflect3"
    ),
    "strain must be six finite numbers": lambda: local_fields(ONES, [1, 0, 0]),
    "strain is not symmetric": lambda: local_fields(ONES, np.triu(np.ones((3, 3)))),
    "symmetry must be one of": lambda: th.Homogenizer(symmetry="cubic"),
    "cubic grid": lambda: th.homogenize(torch.ones(4, 4, 6), symmetry="reflect6"),
    "cell_size must be positive": lambda: th.homogenize(ONES, cell_size=(1, 0, 1)),
    "cell_size must be one length or three": lambda: th.homogenize(ONES, cell_size=(1, 2)),
    "tol must be positive": lambda: th.homogenize(ONES, tol=0),
    "tol.*below 1": lambda: th.homogenize(ONES, tol=1),
    "max_iterations must be at least 1": lambda: th.Solver(max_iterations=0),
    "accuracy": lambda: th.Solver(accuracy=0),
    "volume.*not 0": lambda: th.initial_density(8, 0),
    "volume.*not 30": lambda: design(volume=30),
    "volume.*minimum density": lambda: th.OC([ONES], volume=1e-4),
    "volume.*not -0.1": lambda: th.binarize(ONES, -0.1),
    "volume must be finite": lambda: design(volume=float("nan")),
    "radius must be positive": lambda: th.density_filter(ONES, 0),
    "kernel must be 'spline4' or 'linear'": lambda: th.density_filter(ONES, 2, "gauss"),
    "odd sizes": lambda: th.density_filter(ONES, kernel=torch.ones(3, 2, 3)),
    "positive sum": lambda: th.density_filter(ONES, 2, lambda q: -q),
    "kernel does not have the promised": lambda: design(kernel=torch.rand(3, 3, 3)),
    "kind of start": lambda: th.initial_density(8, kind="Q"),
    "gyroid.*reflect6": lambda: design(start="G"),
    "diamond.*rotate3": lambda: th.initial_density(8, kind="D", symmetry="rotate3"),
    "start does not have the promised": lambda: design(start=torch.rand(8, 8, 8)),
    "start must lie between 0 and 1": lambda: design(start=255 * ONES),
    "resolution must be at least 1": lambda: design(resolution=0),
    "objective must be one of": lambda: design("stiff"),
    "objective is nan at step 1": lambda: design(
        lambda C, step: C[0, 0] * (torch.nan if step else 1)
    ),
    "gradient is NaN": lambda: design(lambda C, step: (C[0, 0] * 0).sqrt()),
    "device 'cuda:99'": lambda: design(device="cuda:99"),
    r"\[..., 6, 6\]": lambda: th.bulk_modulus(ONES),
}

BAD_TYPES = {
    "tensor or a NumPy array, not list": lambda: th.homogenize([[[1.0]]]),
    "real numbers.*complex": lambda: th.homogenize(ONES.cfloat()),
    "real numbers.*object": lambda: th.homogenize(np.ones((2, 2, 2), object)),
    "material must be": lambda: th.homogenize(ONES, 0.3),
    "list of those, not 'steel'": lambda: th.Homogenizer([STEEL, "steel"]),
    "young.*one number": lambda: th.Isotropic(torch.ones(2)),
    "conductivity must be a number": lambda: conductivity(ONES, STEEL),
    "solver must be": lambda: th.homogenize(ONES, solver="paper"),
    "young.*number": lambda: th.Isotropic("steel"),
    "cell_size.*no gradient": lambda: th.homogenize(
        ONES, cell_size=torch.ones(3, requires_grad=True)
    ),
    "kernel.*no gradient": lambda: th.density_filter(
        ONES, kernel=torch.ones(3, 3, 3, requires_grad=True)
    ),
    "resolution must be an integer": lambda: design(resolution=8.5),
    "objective must return": lambda: design(lambda C, step: C[0, 0].item()),
}


@pytest.mark.parametrize("message", BAD_VALUES)
def test_bad_values(message):
    with pytest.raises(ValueError, match=message):
        BAD_VALUES[message]()


@pytest.mark.parametrize("message", BAD_TYPES)
def test_bad_types(message):
    with pytest.raises(TypeError, match=message):
        BAD_TYPES[message]()


@pytest.mark.parametrize(
    "call",
    [
        lambda: th.homogenize(torch.ones(1).expand(20_000, 20_000, 20_000)),
        lambda: th.homogenize(torch.ones(1).expand(10**10, 8, 8, 8), symmetry="reflect6"),
        lambda: th.homogenize(np.broadcast_to(True, (20_000,) * 3)),
        lambda: th.initial_density(20_000),
        lambda: design(resolution=20_000),
    ],
)
def test_a_problem_too_large_is_refused_before_it_is_touched(call):
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*GB is available; use"):
        call()


def test_the_refusal_follows_the_memory_that_is_free(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda device: 100e6)
    field = torch.ones(128, 128, 128)
    with pytest.raises(MemoryError, match=r"0\.3 GB"):
        th.homogenize(field)
    assert th.homogenize(field, symmetry="reflect6")[0, 0] == pytest.approx(35 / 26)

"""The calls behind the fixtures. ``record.py`` makes them with a release, and the tests again.

A fixture is only as good as the call that matches it, so add cases here and change none.
"""

import dataclasses
import shlex
from pathlib import Path

import numpy as np
import torch

import torch_homo as th


class Stop(KeyboardInterrupt):
    """Ends a run as Ctrl-C does."""


def field(phases=1, size=8):
    """Smooth densities with the cube's symmetry, made without random numbers or the package."""
    wave = torch.cos(2 * torch.pi * (torch.arange(size, dtype=torch.float64) + 0.5) / size)
    wave = (wave + wave.flip(0)) / 2
    x, y, z = torch.meshgrid(wave, wave, wave, indexing="ij")
    cell = 0.4 + 0.08 * (x + y + z) + 0.1 * x * y * z
    return cell if phases == 1 else torch.stack([cell, 1 - cell])


def _channel():
    held = torch.zeros(8, 8, 8, dtype=torch.bool)
    held[:, 3:5, 3:5] = True
    return held


_STAGED = {"resolution": 12, "volume": 0.4, "starts": 2, "max_iterations": 24}
_SHORT = {"resolution": 8, "volume": 0.5, "max_iterations": 10}

#: For each checkpoint: the stage in which it was stopped, after how many steps of that stage, and
#: the arguments of ``optimize``.
CHECKPOINTS = {
    "staged-search": ("search", 11, _STAGED),
    "staged-final": ("final", 10, _STAGED),
    "staged-binary": ("binary", 2, _STAGED),
    "two-grids": (
        "search",
        3,
        {"resolution": 44, "start": "random", "starts": 2, "max_iterations": 7},
    ),
    "paper": ("paper", 4, {**_SHORT, "recipe": "paper", "solver": th.Solver.paper()}),
    "target": ("refine", 4, {**_SHORT, "target": th.Isotropic(0.25, 0.25).matrix().tolist()}),
    "both-physics": (
        "refine",
        4,
        {
            **_SHORT,
            "objective": lambda C, k, step: -th.shear_modulus(C),
            "physics": "both",
            "conductivity": 2.0,
            "constraints": [lambda C, k: 0.5 - k[0, 0]],
            "dtype": torch.float64,
        },
    ),
    "conduction-held": (
        "paper",
        4,
        {
            **_SHORT,
            "objective": "conductivity",
            "symmetry": "reflect3",
            "recipe": "paper",
            "keep_void": _channel(),
            "start": torch.full((8, 8, 8), 0.5),
        },
    ),
    "min-feature": ("refine", 4, {**_SHORT, "resolution": 12, "min_feature": 2, "start": "P"}),
    "two-ranks": ("refine", 4, {**_SHORT, "resolution": 16, "start": "IWP"}),
}

FINISHED = shlex.split(
    "optimize -obj bulk -reso 8 -vol 0.5 -N 8 -E 2 --physics both --quiet --output finished"
)
UNFINISHED = shlex.split(
    "optimize -obj shear -reso 12 -vol 0.4 -N 12 -mu 0.25 -noperiodfilt --seed 1 "
    "--checkpoint-interval 0 --quiet --output unfinished"
)
SWEEP = shlex.split(
    "sweep --objective bulk --volume 0.5 --seeds 3 --resolution 8 --recipe paper -N 6 "
    "--checkpoint-interval 0 --quiet --output sweep-command"
)


def command_sweep():
    """The sweep of ``SWEEP``, from Python."""
    shared = {"resolution": 8, "recipe": "paper", "max_iterations": 6}
    return th.sweep("sweep-command", "bulk", 0.5, 3, progress=False, **shared)


def python_sweep(callback=None):
    return th.sweep(
        "sweep-python",
        {"axial": lambda C, k, step: -C[0, 0]},
        volumes=[0.5, 0.6],
        seeds=2,
        resolution=8,
        max_iterations=6,
        physics="both",
        constraints=[lambda C, k: 0.1 - k[0, 0]],
        checkpoint_interval=0,
        progress=False,
        callback=callback,
    )


def _parameter(value):
    return torch.nn.Parameter(torch.tensor(value))


def _orthotropic():
    young = {"young_x": 1.0, "young_y": 2.0, "young_z": 3.0}
    poisson = {"poisson_yz": 0.2, "poisson_xz": 0.1, "poisson_xy": 0.15}
    return th.Orthotropic(**young, **poisson, shear_yz=0.5, shear_xz=0.6, shear_xy=0.7)


def materials():
    return [th.Isotropic(2.0, 0.25), _orthotropic(), th.Anisotropic(_orthotropic().matrix())]


#: For each module: how it is made, and the arguments of a call.
MODULES = {
    "homogenizer": (
        lambda: th.Homogenizer(th.Isotropic(_parameter(2.0), 0.25), symmetry="reflect6"),
        lambda: [field()],
    ),
    "homogenizer-paper": (
        lambda: th.Homogenizer(tol=1e-7, solver=th.Solver.paper()),
        lambda: [field()],
    ),
    "homogenizer-phases": (
        lambda: th.Homogenizer(materials()[1:], cell_size=(1, 2, 3)),
        lambda: [field(phases=2)],
    ),
    "conductivity": (
        lambda: th.ConductivityHomogenizer([_parameter(3.0), 0.5], symmetry="reflect3"),
        lambda: [field(phases=2)],
    ),
    "thermoelastic": (
        lambda: th.ThermoelasticHomogenizer(
            [th.Isotropic(_parameter(5.0), 0.3), th.Isotropic(1.0, 0.2)], [_parameter(1.0), 4.0]
        ),
        lambda: [field(phases=2)],
    ),
    "network": (
        lambda: th.CoordinateNetwork("reflect6", conditions=1, waves=6, width=4, seed=3),
        lambda: [8, [0.5]],
    ),
    "tpms": (
        lambda: th.TPMS({"P": 1.0, "IWP": 0.2}, thickness=0.2, symmetry="reflect6"),
        lambda: [8],
    ),
    "lattice": (
        lambda: th.StrutLattice([[(0, 0, 0), (0.31, 0.31, 0.5)]], radius=0.11, symmetry="reflect6"),
        lambda: [8],
    ),
    "lattice-named": (
        lambda: th.StrutLattice(["cubic", "bcc"], radius=[0.1, 0.14]),
        lambda: [8],
    ),
    "exact-volume": (lambda: th.ExactVolume(0.35, spread=2.0), lambda: [field()]),
}

#: Attributes of the modules that the docs name, or that hold a constructor's argument.
_SETTINGS = ("symmetry", "cell_size", "tol", "solver", "material", "expansion", "conditions")
_SETTINGS += (
    "weights",
    "level",
    "thickness",
    "radii",
    "shifts",
    "ends",
    "blur",
    "volume",
    "spread",
)


def use_module(name, module):
    """Call the module and take gradients. Returns those, its results and its settings."""
    arguments = MODULES[name][1]()
    fields = [each.requires_grad_() for each in arguments if torch.is_tensor(each)]
    module.zero_grad()
    results = module(*arguments)
    results = results if isinstance(results, tuple) else (results,)
    sum(each.square().sum() for each in results).backward()
    return plain(
        {
            "results": results,
            "field gradients": [each.grad for each in fields],
            "gradients": {key: each.grad for key, each in module.named_parameters()},
            "settings": {key: getattr(module, key) for key in _SETTINGS if hasattr(module, key)},
        }
    )


#: Each optimizer with settings of its own, so that one that lost them takes other steps.
OPTIMIZERS = {
    "OC": lambda rho: th.OC([rho], 0.38, "reflect6", move=0.03, damping=0.4, min_density=0.01),
    "MMA": lambda rho: th.MMA([rho], 0.38, "reflect6", lower=0.01, upper=0.95, move=0.06),
}


def take_steps(optimizer, steps):
    """Returns the densities after these steps."""
    (rho,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        optimizer.zero_grad()
        C = th.homogenize(th.simp(rho), symmetry="reflect6")
        if isinstance(optimizer, th.MMA):
            optimizer.backward(-th.bulk_modulus(C), [0.02 - th.shear_modulus(C)])
        else:
            (-th.bulk_modulus(C)).backward()
        optimizer.step()
    return rho.detach().clone()


def plain(value):
    """All that a user can read of a value, in tensors and builtins, which load without classes."""
    if isinstance(value, torch.Tensor | np.ndarray):
        return torch.as_tensor(value).detach().clone()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Path | torch.dtype):
        return str(value)
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        kind = type(value)
        names = [*names, *(n for n in dir(kind) if isinstance(getattr(kind, n), property))]
        found = {name: plain(getattr(value, name)) for name in names if name[0] != "_"}
        return {"class": kind.__name__} | found
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return value

"""A second device, for a machine that has none. Its tensors wrap real ones on the CPU.

It is as strict as CUDA about mixing devices, counts the times that the host would wait for it, and
keeps a tally of its memory. Registering a device cannot be undone, so this runs in its own process:
``pretend.py`` prints what it measured as JSON.
"""

import contextlib
import json
import os
import warnings
import weakref
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

import torch_homo as th
from torch_homo import _backend
from torch_homo._core import memory
from torch_homo._solver import cell as cell_solver
from torch_homo._solver.batch import Batch
from torch_homo._solver.plan import Plan
from torch_homo._solver.stopping import Monitor
from torch_homo._solver.symmetry.reduction import Reduction
from torch_homo.design._driver import density_step
from torch_homo.physics.conduction import conductivity
from torch_homo.physics.expansion import thermal_expansion
from torch_homo.physics.local import local_fields

from support import cells

_setup_privateuseone_for_python_backend("pretend")
DEVICE, CPU, aten = torch.device("pretend:0"), torch.device("cpu"), torch.ops.aten

#: Ops whose result, or its shape, the host must wait for.
WAITING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.bincount, aten.masked_select}
WAITING |= {aten._linalg_eigh, aten._linalg_svd, aten._linalg_check_errors}
#: Ops whose indices may be on the host.
INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Tally:
    waits = held = peak = 0
    storages = weakref.WeakSet()  # noqa: RUF012

    @classmethod
    def count(cls, storage):
        def release(size=storage.nbytes()):  # noqa: B008
            cls.held -= size

        if storage not in cls.storages:
            cls.storages.add(storage)
            weakref.finalize(storage, release)
            cls.held += storage.nbytes()
            cls.peak = max(cls.peak, cls.held)


class Pretend(torch.Tensor):
    @staticmethod
    def __new__(cls, real):
        self = cls._make_wrapper_subclass(
            cls, real.shape, real.stride(), real.storage_offset(), dtype=real.dtype, device=DEVICE
        )
        self.values_on_cpu = real
        Tally.count(real.untyped_storage())
        return self

    def tolist(self):
        return self.cpu().tolist()

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


def dispatch(function, args, kwargs):
    tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
    here = any(isinstance(tensor, Pretend) for tensor in tensors)
    there = torch.device(kwargs["device"]).type == DEVICE.type if kwargs.get("device") else here
    if not (here or there):
        return function(*args, **kwargs)
    packet = function.overloadpacket
    if packet in (aten._to_copy, aten.copy_):
        source = isinstance(args[packet is aten.copy_], Pretend)
        there = isinstance(args[0], Pretend) if packet is aten.copy_ else there
        eager = kwargs.get("non_blocking") or (len(args) > 2 and args[2])
        Tally.waits += source != there and (source or not eager)
    elif here:
        indices = args[1] if packet in INDEXING else ()
        strays = [
            t for t in tensors if not isinstance(t, Pretend) and all(t is not i for i in indices)
        ]
        assert all(t.ndim == 0 for t in strays), f"{function} mixes devices"
        assert (
            not function._schema.is_mutable
            or "out" in kwargs
            or isinstance(args[0], Pretend | None)
        )
        Tally.waits += packet in WAITING or any(
            i is not None and (i.is_cpu or i.dtype == torch.bool) for i in indices
        )
    real_args, real_kwargs = tree_map_only(
        Pretend, lambda tensor: tensor.values_on_cpu, (args, kwargs)
    )
    result = function(
        *real_args, **({**real_kwargs, "device": CPU} if "device" in kwargs else real_kwargs)
    )
    if not there or result is None:
        return result
    return return_and_correct_aliasing(
        function, args, kwargs, tree_map_only(torch.Tensor, Pretend, result)
    )


class Factories(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return dispatch(function, args, kwargs or {})


class Literals(TorchFunctionMode):
    """Tensors made from lists and numbers bypass dispatch."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor and isinstance(args[0], Pretend):
            return torch.tensor(args[1], dtype=args[0].dtype).to(DEVICE)
        if function is torch.tensor and kwargs.get("device") == DEVICE:
            return function(*args, **{**kwargs, "device": CPU}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(
            args[0], Pretend
        ):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(part) if isinstance(part, list) else part for part in parts)
            values = (torch.tensor(v) if isinstance(v, int | float) else v for v in args[2:])
            return function(args[0], index, *values)
        return function(*args, **kwargs)


def everything(device):
    """Calls the public functions, and returns their results."""
    results = []
    for symmetry, n, solver in (
        (None, 6, th.Solver()),
        ("reflect3", 7, th.Solver(offload="solutions")),
        ("reflect6", 12, th.Solver.paper(plain_cycles=0)),
        ("rotate3", 5, th.Solver(offload="directions")),
    ):
        rho = th.initial_density(n, 0.5, "random", symmetry, device=device).requires_grad_()
        cell, optimizer = (
            th.Homogenizer(symmetry=symmetry, solver=solver),
            th.OC([rho], 0.5, symmetry),
        )
        for smooth in (th.density_filter, th.sensitivity_filter):
            C = cell(th.simp(smooth(th.symmetrize(rho, symmetry), 2)).expand(2, -1, -1, -1))
            (
                th.poisson_ratio(C)
                - th.bulk_modulus(C)
                + th.convert_stiffness(C, "mandel")[:, 0, 3]
            ).sum().backward()
            optimizer.step()
        options = {"symmetry": symmetry, "solver": solver, "device": device, "progress": False}
        design = th.optimize(resolution=n, volume=0.6, max_iterations=3, recipe="paper", **options)
        results += [
            C.detach(),
            rho.detach(),
            rho.grad,
            th.binarize(rho, 0.5),
            design.C,
            design.solid,
        ]
    for offload in ("none", "directions"):  # stalls, and is finished in float64
        results.append(
            th.homogenize(cells.ball(8, 0.35).to(device) + 1e-9, solver=th.Solver(offload=offload))
        )
    staged = th.optimize(resolution=6, volume=0.6, max_iterations=4, device=device, progress=False)
    return [
        *results,
        staged.C,
        staged.smooth_C,
        *physics(device),
        *packed(device),
        *real_parts(device),
    ]


def packed(device):
    """The same for a mostly void cell, and for a hard one with phases under symmetry."""
    lattice, cell = cells.strut_grid(48, 0.06).float().to(device).requires_grad_(), th.Homogenizer()
    cell(lattice)
    C = cell(lattice * 1.1)
    C.sum().backward()
    stiff = th.symmetrize(cells.random_voxels(13, 0.6).float(), "reflect3") > 0.8
    weights = torch.stack([stiff, ~stiff]).float().to(device)
    materials = [th.Isotropic(), th.Isotropic(1e-7, 0.1)]
    hard = th.ThermoelasticHomogenizer(materials, [1, 2], symmetry="reflect3")
    alpha = hard(weights)[1]
    assert cell._cell_solver.plan.packed
    assert hard._cell_solver._workspace.hard
    return [C.detach(), lattice.grad, alpha]


def physics(device):
    """The same for phases, conduction, expansion and local fields."""
    noise = torch.rand(2, 5, 4, 3, generator=torch.Generator().manual_seed(0))
    weights = th.symmetrize(noise + 0.1, "reflect3").to(device).requires_grad_()
    young = torch.tensor(3.0).to(device).requires_grad_()
    materials = [th.Isotropic(young, 0.2), th.Isotropic()]
    options = {"symmetry": "reflect3", "solver": th.Solver(offload="directions")}
    k = conductivity(weights, [young, 1], **options)
    alpha = thermal_expansion(weights, materials, [1, 2], **options)
    (k + alpha).sum().backward()
    fields = local_fields(weights, [1, 0, 0, 0, 2, 0], materials, **options)
    loss = (fields.von_mises * fields.displacement[0]).sum()
    for stress in ([0, 0, 0, 0, 0, 1], [1, 0, 0, 2, 0, 0], "worst"):
        loss = loss + th.yield_strength(weights / 2, stress, materials, exponent=8, **options)
    slope = torch.autograd.grad(th.homogenize(weights, materials).sum(), weights, create_graph=True)
    (loss + slope[0].square().sum()).backward()
    found = [k, alpha, weights.grad, young.grad, fields.displacement, fields.von_mises]
    return [each.detach() for each in found]


def real_parts(device):
    """The same for a fluid and a rubber, rotated grains, a smooth shape and split corners."""
    solid = cells.random_voxels(6, 0.6)
    weights = torch.stack([solid, ~solid]).float().to(device)
    angles = torch.linspace(0, 3, 6).view(2, 3).to(device).requires_grad_()
    orientation = th.Orientation(bunge=angles, grains=solid.long().flip(0))
    materials = [th.Anisotropic(torch.eye(6) + 0.2), th.Fluid(0.5)]
    C = th.homogenize(weights, materials, orientation=orientation)
    C.sum().backward()
    shape = th.homogenize_shape(lambda x, y, z: x * (1 - x) - 0.2, 1.0, device=device)
    scans = (th.scans.Scan(solid, corner_contacts=each) for each in (True, False))
    on_host = [shape.C, *(scan.homogenize(device=device).stiffness for scan in scans)]
    rubber = th.homogenize(weights[0], th.Isotropic(1, 0.499))
    return [C.detach(), angles.grad, rubber, *(each.to(device) for each in on_host)]


def waits_in_design_steps(**options):
    """[waits outside CG, waits inside it, its steps, its starts] of each grey design step."""
    rows, inside = [], [0, 0, 0]
    step, solve = density_step.step, Batch._solve_cases

    def counted_solve(batch, *arguments):
        before = Tally.waits
        solve(batch, *arguments)
        starts = 1 if arguments[-1] else 2  # the first residual, and a cold solve's head start
        inside[:] = np.add(inside, [Tally.waits - before, batch.steps.max(), starts]).tolist()

    def counted_step(*arguments):
        before, inside[:] = Tally.waits, [0, 0, 0]
        outcome = step(*arguments)
        rows.append([Tally.waits - before - inside[0], *inside])
        return outcome

    with (
        mock.patch.object(density_step, "step", counted_step),
        mock.patch.object(Batch, "_solve_cases", counted_solve),
        warnings.catch_warnings(action="ignore", category=th.DesignWarning),
    ):
        th.optimize(resolution=12, max_iterations=5, device=DEVICE, progress=False, **options)
    return rows


def own_objective(C, step):
    return th.poisson_ratio(C) - th.shear_modulus(C)


DESIGNS = {
    "paper": {"recipe": "paper"},
    "default": {},
    "isotropic": {"objective": "poisson", "isotropic": True},
    "robust, two physics": {"objective": "bulk-conductivity", "min_feature": 3},
    "target": {"target": 0.1 * th.homogenize(torch.ones(2, 2, 2)), "symmetry": "reflect3"},
    "own": {"objective": own_objective, "constraints": lambda C: 0.01 - th.bulk_modulus(C)},
}


def memory_used(offload, room=float("inf"), symmetry=None, n=64, **options):
    """[the plan taken, its estimate, the peak that was allocated]."""
    field = (cells.strut_grid(n, 0.3).float() + 0.1).to(DEVICE).requires_grad_()
    before = Tally.peak = Tally.held
    memory.available_bytes = lambda device: (
        room - (Tally.held - before) if device == DEVICE else 1e12
    )
    solver = th.Solver(offload=offload, **options)
    cell = th.Homogenizer(symmetry=symmetry, tol=0.3, solver=solver)
    th.bulk_modulus(cell(field)).backward()
    reduction = Reduction(symmetry, field.shape)
    estimate = Plan(reduction, 1, field.dtype, DEVICE, solver, cell.report.offload).device_bytes
    return [cell.report.offload, estimate, Tally.peak - before]


def set_up():
    os.environ["TORCH_HOMO_BACKEND"] = "auto"  # CI's "native" would refuse an unknown device
    _backend._chosen[DEVICE, "auto"] = _backend.ops_for(CPU)
    memory._TRIVIAL_BYTES = 0
    cell_solver.dlpack = SimpleNamespace(
        to_dlpack=lambda u: u,
        from_dlpack=lambda u: (
            Pretend(u.values_on_cpu) if isinstance(u, Pretend) else torch.from_dlpack(u)
        ),
    )
    torch.autocast = lambda *_, **__: contextlib.nullcontext()


def main():
    set_up()
    with mock.patch.object(Monitor, "preview"):  # only the CPU stops in the middle of a step
        expected = everything(CPU)
    with torch.autograd.set_multithreading_enabled(False), Literals(), Factories():
        with pytest.raises(AssertionError, match="mixes devices"):
            torch.ones(2, device=DEVICE) + torch.ones(2)
        results = everything(DEVICE)
        assert all(result.device == DEVICE for result in results)
        for result, wanted in zip(results, expected, strict=True):
            torch.testing.assert_close(result.cpu(), wanted, rtol=1e-3, atol=1e-5)
        measured = {
            "results": len(results),
            "waits": {name: waits_in_design_steps(**each) for name, each in DESIGNS.items()},
            "plans": [memory_used(offload) for offload in ("none", "solutions", "directions")]
            + [
                memory_used("none", symmetry="reflect6", n=96),
                memory_used("directions", n=48, coarsening="galerkin"),
            ],
            "chosen": [memory_used("auto", room * 40**3, n=40)[0] for room in (1000, 100, 65)],
        }
    print(json.dumps(measured))


if __name__ == "__main__":
    main()

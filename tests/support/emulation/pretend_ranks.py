"""Slabs on the pretend device, which is as strict as a GPU about where a tensor is."""

import torch

import torch_homo as th
from torch_homo._distributed.slabs import Slabs
from torch_homo._solver.slabs import scheme

from support import cells


def _solve(ranks, device, module, whole):
    slabs = Slabs.deal(whole.shape[-3], ranks)
    own = whole[..., slabs.own, :, :].clone().to(device).requires_grad_()
    value = module.on_slabs(slabs)(own)
    value = value[1] if isinstance(value, tuple) else value
    (value[0, 0] + value[1, 2]).backward()
    assert (value.device, own.grad.device) == (device, device)
    return value.detach().cpu(), own.grad.cpu()


def _everything(ranks, device):
    noise = torch.rand(2, 11, 11, 11, generator=torch.Generator().manual_seed(0)) + 0.1
    offloaded, two = th.Solver(offload="directions"), [th.Isotropic(3, 0.2), th.Isotropic()]
    problems = (
        (th.Homogenizer(tol=0.1), noise[0]),
        (th.Homogenizer(symmetry="reflect6", solver=offloaded, tol=0.1), cells.ball(16, 0.4) + 0.1),
        (th.ThermoelasticHomogenizer(two, [1, 2], symmetry="reflect3", tol=0.1), noise),
    )
    return [_solve(ranks, device, m, th.symmetrize(field, m.symmetry)) for m, field in problems]


def measure(ranks):
    """The results on the CPU and on the device; and a plan's estimate, with the real peak."""
    from support.emulation import pretend  # it registers the device, so only a rank may import it

    pretend.set_up()
    scheme.GATHERED_NODES = 100
    expected = _everything(ranks, pretend.CPU)
    with torch.autograd.set_multithreading_enabled(False), pretend.Literals(), pretend.Factories():
        found, peaks = _everything(ranks, pretend.DEVICE), []
        for n in (79, 80):
            slabs, cell = Slabs.deal(n, ranks), th.Homogenizer(tol=0.5)
            own = cells.gyroid(n, slabs.own).float().to(pretend.DEVICE).requires_grad_()
            before = pretend.Tally.peak = pretend.Tally.held
            cell.on_slabs(slabs)(own)[0, 0].backward()
            peaks.append((cell._cell_solver.plan.device_bytes, pretend.Tally.peak - before))
            cell.reset()
    return found, expected, peaks

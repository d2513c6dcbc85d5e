"""A fault on one rank is an error on all of them, and never a hang or a wrong number."""

import functools
import os
import signal
import time

import pytest
import torch

import torch_homo as th
from torch_homo._core import memory
from torch_homo._distributed import dtensor
from torch_homo._distributed.ranks import RankError
from torch_homo._solver.vectors import Vectors
from torch_homo.physics.local import local_fields

from support.ranks import run, shard


def _cell(shape=(8, 4, 4)):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0)) + 0.1


def _with(value, ranks, **options):
    cell = th.symmetrize(_cell(), "reflect3")
    cell[6, 1, 2] = value
    th.homogenize(shard(cell, ranks), **options)


def _placed(ranks, placement):
    from torch.distributed.tensor import Replicate, Shard

    placements = [{"y": Shard(1), "all": Replicate()}[placement]]
    th.homogenize(shard(_cell(), ranks).redistribute(placements=placements))


def _cut_unevenly(ranks):
    from torch.distributed.tensor import DTensor, Shard

    mesh, own = shard(_cell(), ranks).device_mesh, _cell()[: 3 + 2 * ranks.rank]
    th.homogenize(DTensor.from_local(own, mesh, [Shard(0)], shape=(8, 4, 4), stride=(16, 4, 1)))


def _short_of_memory(ranks):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "fits", lambda needed, device: ranks.rank == 0)
        th.homogenize(shard(_cell(), ranks))


def _solve(ranks, *args, **options):
    return th.homogenize(shard(_cell(), ranks).requires_grad_(), *args, **options)


#: name: the call, and what both ranks must raise.
MISTAKES = {
    "NaN": (lambda r: _with(torch.nan, r), ValueError, "NaN at [6, 1, 2]"),
    "negative": (lambda r: _with(-1, r), ValueError, "negative value at [6, 1, 2]"),
    "asymmetric": (lambda r: _with(5, r, symmetry="reflect3"), ValueError, "mirror normal to x"),
    "two materials": (lambda r: _solve(r, th.Isotropic(1 + r.rank)), ValueError, "same materials"),
    "two tolerances": (lambda r: _solve(r, tol=0.1 ** (1 + r.rank)), ValueError, "same tol"),
    "two shapes": (
        lambda r: th.homogenize(dtensor.from_slab(_cell((4, 4, 4 + r.rank)), dtensor.chunks(8, r))),
        ValueError,
        "same shape",
    ),
    "two losses": (lambda r: _solve(r)[r.rank, 0].backward(), ValueError, "same loss"),
    "cut along y": (lambda r: _placed(r, "y"), ValueError, "sharded along x"),
    "replicated": (lambda r: _placed(r, "all"), ValueError, "to_local()"),
    "not chunks": (_cut_unevenly, ValueError, "as torch.chunk does"),
    "too thin": (lambda r: th.homogenize(shard(_cell((1, 4, 4)), r)), ValueError, "at most 1"),
    "paper": (lambda r: _solve(r, solver=th.Solver.paper()), ValueError, "one device only"),
    "fields": (lambda r: local_fields(shard(_cell(), r), [1] * 6), TypeError, "full_tensor()"),
    "memory": (_short_of_memory, MemoryError, "GB of memory"),
    "too few steps": (
        lambda r: _solve(r, tol=1e-6, solver=th.Solver(max_iterations=1)),
        th.ConvergenceError,
        "ran out of steps",
    ),
}


def _raised(call, ranks):
    try:
        call(ranks)
    except Exception as error:
        return type(error), str(error)
    return None, ""


def _habits(ranks):
    """C after one rank has lost its warm start, a loss with a sum, and a plain tensor."""
    cell, field = th.Homogenizer(), shard(_cell(), ranks).requires_grad_()
    cell(field)
    if ranks.rank:
        cell.reset()
    C = cell(field)
    assert not cell.report.warm
    (C[0, 0] + field.square().sum().full_tensor()).backward()
    if ranks.rank:  # it would hang if it communicated
        th.homogenize(_cell())
    return C.detach(), field.grad.full_tensor()


def _all_mistakes(ranks):
    found = {name: _raised(call, ranks) for name, (call, *_) in MISTAKES.items()}
    return found | {"afterwards": _habits(ranks)}


@functools.cache
def _found():
    return run(2, _all_mistakes, timeout=60)


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_told_on_every_rank(name):
    _, expected, words = MISTAKES[name]
    for kind, message in (each[name] for each in _found()):
        assert kind is expected, message
        assert words in message


def test_the_ranks_are_still_in_step_afterwards():
    field = _cell().requires_grad_()
    C = th.homogenize(field)
    (C[0, 0] + field.square().sum()).backward()
    for each in _found():
        torch.testing.assert_close(each["afterwards"], (C.detach(), field.grad))


def _lose_a_rank(ranks, killed):
    def halt(*_):
        os.kill(os.getpid(), signal.SIGKILL) if killed else time.sleep(5)
        raise SystemExit

    if ranks.rank == 1:
        Vectors.advance = halt
    return _raised(_solve, ranks)


@pytest.mark.parametrize("killed", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_rank_that_dies_or_stalls_in_a_solve_ends_the_others(killed):
    found = run(3, _lose_a_rank, killed, timeout=10 if killed else 2, check=False)
    for kind, message in found[::2]:
        assert kind is RankError
        assert "lost contact with another rank" in message


def _compiled(ranks):
    cell = th.Homogenizer()
    found = []
    for solve in (cell, th.homogenize):
        field = shard(_cell(), ranks).requires_grad_()
        torch.compile(lambda x, f=solve: 2 * f(x), backend="aot_eager")(field)[0, 0].backward()
        found.append(field.grad.full_tensor())
    return found


@pytest.mark.slow
def test_a_compiled_function_may_solve_a_sharded_cell():
    field = _cell().requires_grad_()
    (2 * th.homogenize(field)[0, 0]).backward()
    torch.testing.assert_close(run(2, _compiled)[0], [field.grad] * 2)

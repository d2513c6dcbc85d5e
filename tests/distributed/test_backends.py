"""Two ranks against one process: over NCCL where there are two GPUs, and over gloo everywhere."""

import pytest
import torch
import torch.distributed as dist

import torch_homo as th
from torch_homo._distributed.ranks import ALONE

from support import cells
from support.ranks import run, shard

TWO_GPUS = torch.cuda.device_count() >= 2 and dist.is_nccl_available()
BACKENDS = [
    "gloo",
    pytest.param("nccl", marks=pytest.mark.skipif(not TWO_GPUS, reason="needs two GPUs and NCCL")),
]


def _whole(value):
    return (value.full_tensor() if hasattr(value, "full_tensor") else value).detach().cpu()


def _messages(ranks, device):
    own, other = torch.full((3,), 1.0 + ranks.rank, device=device), 1 - ranks.rank
    assert ranks.sum(own).tolist() == [3] * 3
    assert ranks.max(own.cpu()).tolist() == [2] * 3  # NCCL itself takes no host tensors
    assert ranks.all_gather(f"rank {ranks.rank}") == ["rank 0", "rank 1"]
    received = torch.zeros(3, 2, device=device)
    ranks.exchange({other: own}, {other: received[:, 1]})
    assert received.tolist() == [[0, 1 + other]] * 3
    with pytest.raises(KeyError), ranks.together():
        {0: None}[ranks.rank]


def _work(ranks, kind):
    device = torch.device(kind, ranks.rank) if kind == "cuda" else torch.device(kind)
    if ranks.size > 1:
        _messages(ranks, device)
    results, noise = [], torch.rand(9, 9, 9, generator=torch.Generator().manual_seed(0))
    for solve, field, symmetry in (
        (th.homogenize, noise + 0.1, None),
        (th.homogenize, cells.ball(12, 0.4) + 0.1, "reflect6"),
        (th.conductivity, th.symmetrize(noise + 0.1, "reflect3"), "reflect3"),
    ):
        scale = shard(field.double().to(device), ranks).requires_grad_()
        matrix = solve(scale, symmetry=symmetry)
        (matrix[0, 0] + matrix[1, 2]).backward()
        results += [matrix, scale.grad]
    group = ranks.group if ranks.size > 1 else None
    options = {"recipe": "paper", "volume": 0.6, "max_iterations": 3, "dtype": torch.float64}
    design = th.optimize(
        resolution=8, tol=1e-8, device=device, group=group, progress=False, **options
    )
    return [_whole(each) for each in (*results, design.density)]


@pytest.mark.parametrize("backend", BACKENDS)
def test_messages_solves_and_a_design_agree_with_one_process(backend):
    expected = _work(ALONE, "cpu")
    for found in run(2, _work, "cuda" if backend == "nccl" else "cpu", backend=backend):
        for value, wanted in zip(found, expected, strict=True):
            torch.testing.assert_close(value, wanted, rtol=0, atol=1e-5 * wanted.abs().max())

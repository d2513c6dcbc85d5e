"""What passes between ranks, against the same operation on the whole field."""

import pytest
import torch

from torch_homo._backend.reference import gather
from torch_homo._core.boundaries import MIRROR, MIRROR_ODD, PERIODIC
from torch_homo._distributed import dtensor
from torch_homo._distributed.launch import joined, timeout_seconds
from torch_homo._distributed.ranks import ALONE
from torch_homo._distributed.slabs import Slabs

from support.ranks import run


def _check_reductions(ranks):
    values = torch.randn(ranks.size, 50, generator=torch.Generator().manual_seed(0))
    total = ranks.sum(values[ranks.rank])
    torch.testing.assert_close(total, values.sum(0))
    assert (ranks.stack(total) == total).all()
    assert torch.equal(ranks.max(values[ranks.rank]), values.amax(0))
    assert ranks.all_gather({"é": "x" * ranks.rank}) == [{"é": "x" * r} for r in range(ranks.size)]
    parts = [torch.full((ranks.rank, r), 10.0 * ranks.rank + r) for r in range(ranks.size)]
    shapes = [(r, ranks.rank) for r in range(ranks.size)]
    for r, part in enumerate(ranks.all_to_all(parts, shapes)):
        assert torch.equal(part, torch.full(shapes[r], 10.0 * r + ranks.rank))


def _check_slabs(ranks):
    whole = torch.randn(2, 7, 7, 7, generator=torch.Generator().manual_seed(1))
    slabs = Slabs.deal(7, ranks)
    own = whole[:, slabs.own]
    for kind in (PERIODIC, MIRROR, MIRROR_ODD):
        for width in (0, 1, 4, 16):
            padded = gather.unfold(whole, (width, 0, 0), (kind,) * 3)
            expected = padded[:, slabs.first : slabs.stop + 2 * width]
            assert torch.equal(slabs.padded(own, width, kind), expected)
    for other in (-2, -1):
        assert torch.equal(slabs.transposed(own, other), whole.transpose(-3, other)[:, slabs.own])
    wanted = [6, ranks.rank, 6, 0]
    assert torch.equal(slabs.fetch(own > 0, wanted), whole[:, wanted] > 0)
    gathered = slabs.gather(own)
    assert gathered is None if ranks.rank else torch.equal(gathered, whole)


def _fail_on_the_last(ranks):
    with ranks.together():
        if ranks.rank == ranks.size - 1:
            raise FileNotFoundError("no such slab")


def _check_dtensors(ranks):
    whole = torch.randn(2, 4, 3, 3, generator=torch.Generator().manual_seed(2))
    slabs = Slabs.deal(4, ranks)  # a DTensor's chunks differ, and the last of three is empty
    own = whole[:, slabs.own].clone().requires_grad_()
    field = dtensor.from_slab(own, slabs)
    assert torch.equal(field.full_tensor(), whole)
    local, chunks = dtensor.to_slab(field, "field")
    assert chunks.bounds == (0, 2, 4, 4)
    (local * whole[:, chunks.own]).sum().backward()
    assert torch.equal(own.grad, whole[:, slabs.own])


def _check_all(ranks):
    _check_reductions(ranks)
    _check_slabs(ranks)
    if ranks.size > 1:
        _check_dtensors(ranks)
    with pytest.raises(FileNotFoundError, match="no such slab") as caught:
        _fail_on_the_last(ranks)
    assert ("on rank 2" in str(caught.value)) == (ranks.rank < ranks.size - 1)
    with pytest.raises(ValueError, match="too few"):
        Slabs.deal(ranks.size - 1, ranks)
    before = ranks.sent
    ranks.sum(torch.zeros(5))
    with joined() as again:
        assert again == ranks
    return ranks.sent - before


def test_three_ranks_agree_with_the_whole_field():
    assert run(3, _check_all) == [40] * 3


def test_one_process_needs_no_group():
    assert _check_all(ALONE) == 0


@pytest.mark.parametrize("text", ["soon", "0", "-1", "nan", "inf"])
def test_a_bad_time_out_is_refused(text, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_TIMEOUT", text)
    with pytest.raises(ValueError, match="positive number of seconds"):
        timeout_seconds()

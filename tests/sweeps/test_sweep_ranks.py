"""Sweeps on several ranks: sharing the runs, slow ranks, and ranks that fail or die."""

import os
import signal
import time

import pytest
import torch

import torch_homo as th
from torch_homo._distributed.ranks import ALONE
from torch_homo.sweeps import runs, sweep

from support.ranks import run
from support.sweeping import TINY, Steps, contents, table, wait_for

TIMEOUT = 2


def with_a_slow_rank(ranks, folder, linger):
    """Rank 1 stays in its first step until all other runs have ended, and then some more."""

    def step(snapshot):
        if ranks.rank == 0:
            wait_for((folder / "stuck").exists)
        elif snapshot.step == 0:
            (folder / "stuck").touch()
            wait_for(lambda: len(list(folder.glob("runs/bulk*"))) == 3)
            time.sleep(linger)

    found = sweep(folder, "bulk", 0.5, 4, callback=step, **TINY)
    return [(each.rank, each.C) for each in found.runs]


def test_a_free_rank_takes_all_that_is_left_and_the_results_are_one_process_s(tmp_path):
    first, second = run(2, with_a_slow_rank, tmp_path, 0)
    assert sorted(rank for rank, _ in first) == [0, 0, 0, 1]
    for seed, ((_, C), (_, same), row) in enumerate(
        zip(first, second, table(tmp_path), strict=True)
    ):
        torch.testing.assert_close(C, th.optimize(volume=0.5, seed=seed, **TINY).C)
        assert torch.equal(C, same)
        assert float(row["C11"]) == C[0, 0]


@pytest.mark.slow
def test_a_run_may_take_longer_than_the_time_out(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_TIMEOUT", str(TIMEOUT))
    first, _ = run(2, with_a_slow_rank, tmp_path, 3 * TIMEOUT, timeout=TIMEOUT)
    assert len(first) == 4


def with_a_fault(ranks, folder, fault):
    """The last rank has the fault once all are under way. The others never end by themselves."""

    def step(snapshot):
        if ranks.rank < ranks.size - 1:
            time.sleep(0.1 if snapshot.step else 0)
        elif snapshot.step == 2:
            wait_for(lambda: len(list(folder.glob("checkpoints/bulk*"))) == ranks.size)
            if fault == "disk":
                runs.save = lambda *_: open(folder / "no" / "room")  # noqa: SIM115
                raise RuntimeError
            os.kill(os.getpid(), signal.SIGKILL)

    sweep(folder, seeds=ranks.size, callback=step, checkpoint_interval=0, **ENDLESS)


ENDLESS = TINY | {"max_iterations": 2000, "stop_threshold": 0}


def test_a_rank_that_cannot_store_its_run_stops_all_with_its_error(tmp_path):
    first, second = run(2, with_a_fault, tmp_path, "disk", check=False)
    assert "FileNotFoundError: on rank 1:" in first
    assert "FileNotFoundError" in second
    assert not list(tmp_path.glob("runs/*"))


@pytest.mark.slow
def test_a_killed_rank_ends_the_job_and_one_process_goes_on(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_TIMEOUT", str(TIMEOUT))
    *others, last = run(3, with_a_fault, tmp_path, "kill", check=False)
    assert last == "it died"
    assert all("RankError: rank 2 has died or is frozen" in each for each in others)
    for seed in range(3):
        with pytest.raises(KeyboardInterrupt):
            sweep(tmp_path, seeds=[seed], callback=(steps := Steps(most=1)), **ENDLESS)
        assert steps[0] > 0


def with_mistakes(ranks, folder):
    def refused(message, where, **arguments):
        with pytest.raises((ValueError, OSError), match=message):
            sweep(where, **TINY | arguments)

    refused("solid fraction", folder, volumes=[0.3, 7][ranks.rank])
    refused("same runs, but rank 0 .* rank 1 has .*seed1", folder, seeds=1 + ranks.rank)
    refused("same move, but rank 0 has 0.1 and rank 1", folder, move=[0.1, 0.2][ranks.rank])
    refused("other settings: resolution", folder, resolution=10)
    assert len(sweep(folder, **TINY).runs) == 1  # more ranks than runs
    assert len(sweep(folder / f"own{ranks.rank}", ranks=ALONE, **TINY).runs) == 1


@pytest.mark.slow
def test_a_mistake_on_one_rank_raises_on_all(tmp_path):
    sweep(tmp_path, **TINY)
    before = contents(tmp_path / "runs")
    run(2, with_mistakes, tmp_path)
    assert contents(tmp_path / "runs") == before


def in_folders_of_their_own(ranks, folder):
    sweep(folder / str(ranks.rank), seeds=2, **TINY)


@pytest.mark.slow
def test_a_folder_that_is_not_shared_is_found_out_before_any_run(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_TIMEOUT", str(TIMEOUT))
    for failure in run(2, in_folders_of_their_own, tmp_path, check=False):
        assert "choose a folder that all ranks share" in failure
    assert not list(tmp_path.rglob("*.npz"))

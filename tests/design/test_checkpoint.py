"""Runs that are stopped and then resumed from their checkpoints."""

import errno
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

import torch_homo as th

PAPER = {"resolution": 12, "max_iterations": 14, "recipe": "paper", "progress": False}
STAGED = {"resolution": (44, 8, 8), "symmetry": "reflect3", "volume": 0.5, "progress": False}
STAGED |= {"max_iterations": 16, "starts": 2, "start": "random"}


def stop_at(step):
    def callback(snapshot):
        if snapshot.step == step:
            raise KeyboardInterrupt

    return callback


def check_equal(resumed, whole):
    assert resumed.history == whole.history
    assert (resumed.converged, resumed.notes) == (whole.converged, whole.notes)
    for name in ("density", "solid", "C"):
        assert torch.equal(getattr(resumed, name), getattr(whole, name))


@pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")  # short runs exceed the volume
@pytest.mark.parametrize(
    "options",
    [PAPER, STAGED, {**STAGED, "min_feature": 3, "constraints": lambda C: C[0, 1] - 1}],
    ids=["paper", "staged", "robust"],
)
def test_a_run_that_is_stopped_at_every_step_ends_where_the_whole_one_does(options, tmp_path):
    seen = []
    whole = th.optimize(callback=seen.append, **options)
    saving = {"checkpoint": tmp_path / "new" / "run.npz", "checkpoint_interval": 0, **options}
    for step in range(0, len(seen), 5 if "min_feature" in options else 1):
        with pytest.raises(KeyboardInterrupt):
            th.optimize(callback=stop_at(step), **saving)
    taken = []
    check_equal(th.optimize(callback=taken.append, **saving), whole)
    assert len(taken) <= 5
    check_equal(th.optimize(callback=pytest.fail, **saving), whole)  # a finished run takes no step


@pytest.mark.slow
def test_a_killed_run_ends_where_the_whole_one_does(tmp_path):
    path = tmp_path / "run.npz"
    options = {**PAPER, "max_iterations": 60, "stop_threshold": 0}
    program = (
        f"import sys, time, torch, torch_homo; torch.set_num_threads({torch.get_num_threads()}); "
        f"torch_homo.optimize(**{options}, checkpoint=sys.argv[1], checkpoint_interval=0, "
        "callback=lambda s: s.step == 5 and print(flush=True) or s.step == 59 and time.sleep(99))"
    )
    with subprocess.Popen([sys.executable, "-c", program, path], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        time.sleep(0.05)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    taken = []
    resumed = th.optimize(checkpoint=path, callback=taken.append, **options)
    assert taken[0].step >= 5
    check_equal(resumed, th.optimize(**options))


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run(tmp_path, monkeypatch):
    path, taken = tmp_path / "run.npz", []

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(snapshot):
        if snapshot.step == 6:
            monkeypatch.setattr(os, "fsync", full)

    with pytest.warns(UserWarning, match="No space left.*last good checkpoint") as caught:
        whole = th.optimize(checkpoint=path, checkpoint_interval=0, callback=fill_the_disk, **PAPER)
    assert len(caught) == 1
    assert list(tmp_path.iterdir()) == [path]
    monkeypatch.undo()
    check_equal(th.optimize(checkpoint=path, callback=taken.append, **PAPER), whole)
    assert taken[0].step == 6


def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path):
    options = {**PAPER, "max_iterations": 2, "checkpoint": (path := tmp_path / "run.npz")}
    th.optimize(lambda C, _: -C[0, 0], **options)
    stored = path.read_bytes()
    with pytest.raises(ValueError, match=r"volume was 0\.3 and is 0\.4.*resume=False"):
        th.optimize(lambda C, _: -C[0, 0], volume=0.4, **options)
    with pytest.raises(ValueError, match="another objective"):
        th.optimize(lambda C, _: -C[3, 3], **options)
    assert path.read_bytes() == stored
    assert th.optimize(volume=0.4, resume=False, **options).volume > 0.35


def test_damaged_newer_and_pickled_files_are_refused(tmp_path):
    options = {**PAPER, "max_iterations": 2, "checkpoint": (path := tmp_path / "run.npz")}
    th.optimize(**options)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", b"text", whole[:middle], whole[:middle] + b"damage" + whole[middle + 6 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            th.optimize(**options)
    np.savez(path, format_version=1, state=np.array([{}], dtype=object))
    with pytest.raises(ValueError, match=r"damaged.*pickle"):
        th.optimize(**options)
    np.savez(path, format_version=99)
    with pytest.raises(ValueError, match=r"format 99.*upgrade"):
        th.optimize(**options)

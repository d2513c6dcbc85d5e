"""``torch-homo sweep``, in this process and under torchrun."""

import contextlib
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch
from test_cli_optimize import in_a_fresh_folder_without_pictures, result  # noqa: F401

import torch_homo as th
from torch_homo.cli import main

from support.sweeping import contents, table, wait_for

TINY = "-reso 8 -N 4 --recipe paper --move 0.2 --quiet"


def run(flags, command="sweep"):
    return main([command, *shlex.split(flags)])


def test_the_best_of_each_setting_is_written_as_optimize_writes_it(capsys):
    assert run(f"-obj bulk shear -vol 0.5 --seed 3 --seeds 2 --start noise -E 2 {TINY}") == 0
    rows, lines = table("sweep"), capsys.readouterr().out.splitlines()
    assert [row["seed"] for row in rows] == ["3", "4", "3", "4"]
    assert rows[2]["value"] != rows[3]["value"]
    seed = max(rows[2:], key=lambda row: float(row["shear_modulus"]))["seed"]
    assert lines[2].split()[:6] == ["shear", "0.5", "2", "2", "0", seed]
    assert lines[3] == "wrote sweep/table.csv, sweep/best/bulk-0.5, sweep/best/shear-0.5"
    alone = f"-obj shear -vol 0.5 --seed {seed} --start noise -E 2 {TINY}"
    assert run(alone, "optimize") == 0
    best = Path("sweep/best/shear-0.5")
    assert sorted(os.listdir(best)) == sorted(os.listdir("design"))
    np.testing.assert_equal(result(best), result("design"))
    ours, theirs = (json.loads(Path(f, "settings.json").read_text()) for f in (best, "design"))
    assert ours == theirs


def test_a_failed_run_sets_the_status_and_the_others_are_written(capsys):
    held = torch.zeros(8, 8, 8)
    held[2:6, 2:6] = 1
    th.save("held.npy", held)
    assert run(f"-vol 0.1 0.6 --keep-solid held.npy -sym reflect3 --recipe paper {TINY}") == 1
    assert [row["status"] for row in table("sweep")] == ["failed", "feasible"]
    assert os.listdir("sweep/best") == ["bulk-0.6"]
    (line,) = capsys.readouterr().err.splitlines()
    assert "1 run has failed, bulk-0.1-seed0, with ValueError: keep_solid fills 0.25" in line


def test_a_target_is_the_objective_and_a_note_says_when_no_design_matches_it(capsys):
    th.save_matrix("wanted.txt", 5 * torch.eye(6))
    assert run(f"--target wanted.txt -vol 0.6 {TINY}") == 0
    (row,) = table("sweep")
    assert (row["objective"], row["status"]) == ("target", "infeasible")
    assert "no target design of volume 0.6 is feasible" in capsys.readouterr().err
    th.save_matrix("wanted.txt", 4 * torch.eye(6))
    assert run(f"--target wanted.txt -vol 0.6 {TINY}") == 1
    assert "other settings: target was" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--seeds 0", "--seeds counts"),
        ("-vol 0.3 30 --recipe paper", "solid fraction"),
        ("--recipe paper --starts 2", "use --recipe staged"),
    ],
)
def test_a_mistake_gets_one_line(flags, message, capsys):
    assert run(f"{flags} {TINY}") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


@contextlib.contextmanager
def launched(ranks, flags):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = str(free.getsockname()[1])
    command = ["-m", "torch.distributed.run", "--master-addr", "127.0.0.1", "--master-port", port]
    command += ["--nproc-per-node", str(ranks), "-m", "torch_homo", "sweep", *shlex.split(flags)]
    where = {"PYTHONPATH": str(Path(th.__file__).parents[1]), "GLOO_SOCKET_IFNAME": "lo"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with psutil.Popen([sys.executable, *command], env=os.environ | where, **pipes) as job:
        try:
            yield job
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                for process in (*job.children(), job):
                    process.kill()


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill a rank", "kill torchrun"])
def test_a_job_that_is_stopped_goes_on_with_other_ranks(stop):
    flags = "-reso 8 -N 40 -finthres 0 --seeds 6 --checkpoint-interval 0 --quiet"
    with launched(2, flags) as job:
        wait_for(lambda: list(Path("sweep/runs").glob("bulk*")))
        workers = job.children()
        victim = workers[1] if stop == "kill a rank" else job
        victim.send_signal(signal.SIGINT if stop == "Ctrl-C" else signal.SIGKILL)
        _, errors = job.communicate(timeout=120)  # the pipes close when the last rank has ended
        assert job.returncode != 0
    assert stop != "Ctrl-C" or "interrupted; repeat the command" in errors
    finished = contents("sweep/runs")
    assert len(finished) < 6
    with launched(3, flags) as job:
        output, errors = job.communicate(timeout=600)
        assert job.returncode == 0, errors
    assert len(output.splitlines()) == 3
    assert finished.items() <= contents("sweep/runs").items()
    assert run(f"{flags} -o unbroken") == 0
    for ours, theirs in zip(table("sweep"), table("unbroken"), strict=True):
        assert float(ours["value"]) == pytest.approx(float(theirs["value"]), 1e-5)
    assert Path("sweep/best/bulk-0.3/report.html").exists()

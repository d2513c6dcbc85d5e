"""On a pretend device: no tensor is on the wrong one, the host seldom waits, and plans hold."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_homo as th
from torch_homo.cli import main

TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def pretend():
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join([str(TESTS.parent), str(TESTS)])}
    command = [sys.executable, TESTS / "support/emulation/pretend.py"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.cuda_build
def test_no_function_mixes_devices(pretend):
    assert pretend["results"] == 43  # the fixture fails if an op mixes devices


@pytest.mark.cuda_build
def test_a_grey_design_step_waits_at_most_four_times_outside_cg(pretend):
    for name, rows in pretend["waits"].items():
        assert len(rows) >= 3, name
        for outside, inside, steps, starts in rows:
            assert outside <= 4, (name, rows)
            assert inside == steps + starts, (name, rows)


@pytest.mark.cuda_build
def test_each_plan_allocates_what_it_estimates(pretend):
    for _, estimate, allocated in pretend["plans"]:
        assert 0.85 * estimate < allocated < 1.03 * estimate


@pytest.mark.cuda_build
def test_the_fastest_plan_that_fits_is_chosen(pretend):
    assert pretend["chosen"] == ["none", "solutions", "directions"]


@pytest.mark.parametrize("offload", ["solutions", "directions"])
@pytest.mark.parametrize(
    ("shape", "symmetry"),
    [
        ((2, 131, 3, 4), None),
        ((1, 5, 5), None),
        ((9, 6, 5), "reflect3"),
        ((8, 8, 8), "reflect6"),
        ((5, 5, 5), "rotate3"),
    ],
)
def test_offloading_changes_neither_value_nor_gradient(offload, shape, symmetry, device):
    field = th.symmetrize(torch.rand(shape, dtype=torch.float64, device=device), symmetry)
    weights, results = torch.randn(*shape[:-3], 6, 6, dtype=torch.float64, device=device), []
    for plan in ("none", offload):
        cell = th.Homogenizer(symmetry=symmetry, solver=th.Solver(offload=plan))
        cell(field + 0.1)
        C = cell(field.requires_grad_())
        assert (cell.report.offload, cell.report.warm) == (plan, True)
        results.append([C, torch.autograd.grad(C, field, weights)[0]])
    torch.testing.assert_close(*results, rtol=1e-6, atol=1e-9)


def test_info_has_a_plan_for_512_cubed_in_8_gb(capsys):
    assert main(["info", "--resolution", "512", "--device", "cuda"]) == 0
    plans = {
        line.split()[0]: float(line.split()[1])
        for line in capsys.readouterr().out.splitlines()[-3:]
    }
    assert plans["directions"] < 8 < plans["solutions"] < plans["none"]


RESIDENT = """
import psutil, torch, torch_homo as th
from torch_homo._solver.plan import Plan
from torch_homo._solver.symmetry.reduction import Reduction
field = torch.rand(128, 128, 128).add_(1).requires_grad_()
th.homogenize(field[:9, :9, :9]).sum().backward()
field.grad = None
before = psutil.Process().memory_info().rss
th.homogenize(field, tol=0.5).sum().backward()
peak = next(int(row.split()[1]) for row in open("/proc/self/status") if row.startswith("VmHWM"))
reduction = Reduction(None, field.shape)
plan = Plan(reduction, 1, field.dtype, field.device, th.Solver(), "none")
print((1024 * peak - before) / plan.device_bytes)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_estimate_matches_the_growth_of_the_process():
    ratio = float(subprocess.check_output([sys.executable, "-c", RESIDENT], cwd=TESTS.parent))
    assert 0.9 < ratio < 1.1

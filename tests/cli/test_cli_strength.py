"""Strengths and open pores on the command line."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import trimesh

import torch_homo as th
from torch_homo.cli import main

from support import drainage
from support.commands import refusal

DESIGN = "optimize --resolution 12 --volume 0.6 --start plates100 -N 12 --quiet -o cell"
LAYERS = "homogenize layers.npy --material 1=1,0 --material 2=3,0 --material 0=void --quiet"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("layers.npy", np.broadcast_to(np.array([1, 2, 0, 0], np.uint8), (3, 3, 4)))
    plate = trimesh.creation.box(bounds=[[0, 0, 1], [4, 4, 2]])
    plate.export("plate.stl")


def printed(command, capsys):
    assert main(command.split()) == 0
    return capsys.readouterr().out


def test_a_closed_design_names_the_flag_that_opens_it(capsys):
    (flag,) = re.findall(r"note: .*closed cavity.*(--drain \d+)", printed(DESIGN, capsys))
    assert "cavity" not in printed(f"{DESIGN} --force {flag}", capsys)
    assert drainage.faults(th.load("cell/design.vdb") > 0, int(flag.split()[1])) == []


def test_a_design_gives_its_strengths_and_shows_its_stress(capsys):
    flags = "--objective strength --stress xy=2 --yield-stress 900 --no-one-piece"
    text = printed(f"{DESIGN} {flags}", capsys)
    rows = dict(re.findall(r"^  (the voxels|design.stl) +(.*)", text, re.M))
    exact = th.yield_strength(th.load("cell/design.vdb"), np.eye(6), yield_stress=900)
    np.testing.assert_allclose(json.loads(f"[{rows['the voxels']}]"), exact, rtol=0.01)
    np.testing.assert_allclose(json.loads(f"[{rows['design.stl']}]"), exact, rtol=0.35)
    page = Path("cell/report.html").read_text()
    assert f"first yield under xy = {exact[5]:.3g}" in page
    assert Path("cell/stress.png").exists()
    settings = json.loads(Path("cell/settings.json").read_text())
    assert (settings["stress"], settings["one_piece"]) == ([0, 0, 0, 0, 0, 2], False)
    assert "has finished" in printed(f"{DESIGN} {flags} --resume", capsys)


def test_a_direction_reaches_the_objective(capsys):
    printed(f"{DESIGN} --objective young --direction 0,0,1 --symmetry reflect3", capsys)
    C = th.load_matrix("cell/stiffness.txt")
    assert C[2, 2] > 1.2 * C[0, 0]


@pytest.mark.parametrize(
    ("flags", "along"),
    [
        ("--yield-stress 3", 1),
        ("--yield-stress 1=2 --yield-stress 2=30", 2),
        ("--yield-stress 2=9", 3),
    ],
)
def test_labels_yield_at_their_own_stresses(flags, along, capsys):
    found = json.loads(printed(f"{LAYERS} {flags} --json -o report.html", capsys))
    exact = [along, along, 0, 0, 0, along / 3**0.5]
    np.testing.assert_allclose(found["yield_strength"], exact, rtol=1e-4)
    assert "data-levels" in Path("report.html").read_text()


def test_a_mesh_has_a_strength(capsys):
    command = "homogenize plate.stl --bounds 0:4 --max-resolution 64 --yield-stress 8 -o r.html"
    assert re.search(r"64 x 64 x 64 +2, 2, 0, 0, 0, 1.15\n", printed(command, capsys))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"{LAYERS} --yield-stress 5=1", "names 5, which is no label of a solid"),
        (f"{LAYERS} --yield-stress 0", "a positive number"),
        (f"{LAYERS} --yield-stress 1 --yield-stress 2", "given twice"),
        (f"{LAYERS} --yield-stress 1 --no-corner-contacts", "not --yield-stress"),
        ("homogenize plate.stl --yield-stress 1=2", "a mesh is one solid"),
        ("homogenize plate.stl --yield-stress 2 --physics conduction", "add --physics elasticity"),
        (f"{DESIGN} --stress xx", "expected a number"),
        (f"{DESIGN} --stress xx=1", "--objective strength"),
        (f"{DESIGN} --direction up", "expected x, y, z"),
    ],
)
def test_a_mistake_is_refused(command, cause, capsys):
    assert cause in refusal(command.split(), capsys)

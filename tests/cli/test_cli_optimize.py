"""``torch-homo optimize``: homo3d's flags and pitfalls, starts from files, logs and resuming."""

import errno
import json
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo import plot
from torch_homo.cli import main
from torch_homo.cli._design import files
from torch_homo.cli._design import optimize as command
from torch_homo.cli._design.log import Log

from support import cells

TINY = "-reso 8 -N 8 -vol 0.5 --quiet"


@pytest.fixture(autouse=True)
def in_a_fresh_folder_without_pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for slow in ("save_report", "save_picture"):
        monkeypatch.setattr(plot, slow, lambda *_, **__: None)


def run(flags):
    return main(["optimize", *shlex.split(flags)])


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def result(folder):
    with np.load(Path(folder, "design.npz")) as stored:
        return dict(stored)


@pytest.fixture
def passed(monkeypatch):
    """The arguments that flags give to ``optimize``."""

    def arguments_of(flags):
        seen = {}

        def refuse(**arguments):
            seen.update(arguments)
            raise ValueError("not run")

        monkeypatch.setattr(command, "optimize", refuse)
        assert run(flags) == 1
        return seen

    return arguments_of


@pytest.mark.parametrize("spelling", ["-{} {}", "-{}={}", "--{} {}", "--{}={}"])
def test_homo3d_s_flags_in_each_spelling(spelling, passed):
    flags = {
        "reso": ("resolution", "21", [21, 21, 21]),
        "obj": ("objective", "npr", "poisson"),
        "init": ("start", "IWP", "IWP"),
        "sym": ("symmetry", "none", None),
        "vol": ("volume", "0.2", 0.2),
        "E": ("material", "10", th.Isotropic(10, -0.25)),
        "mu": ("material", "-0.25", th.Isotropic(10, -0.25)),
        "N": ("max_iterations", "7", 7),
        "finthres": ("stop_threshold", "1e-3", 1e-3),
        "filter": ("radius", "3", 3),
        "step": ("move", "0.1", 0.1),
        "damp": ("damping", "0.4", 0.4),
        "relthres": ("tol", "0.02", 0.02),
        "initperiod": ("periods", "4", 4),
        "periodfilt": ("periodic_filter", "false", False),
        "prefix": ("checkpoint", "./out/", Path("out/checkpoint.npz")),
    }
    seen = passed(" ".join(spelling.format(flag, text) for flag, (_, text, _) in flags.items()))
    assert [seen[name] for name, _, _ in flags.values()] == [row[2] for row in flags.values()]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("", {"periodic_filter": True, "radius": None, "start": None, "recipe": None}),
        ("-noperiodfilt -init randc", {"periodic_filter": False, "start": "random"}),
        ("--noperiodfilt -periodfilt -init rand", {"periodic_filter": True, "start": "random"}),
        ("--periodfilt=0 -init reprandc --seed 3", {"periodic_filter": False, "seed": 3}),
        ("-sym rotate3 -obj shear -init p", {"symmetry": "rotate3", "start": "P"}),
        ("--isotropic --min-feature 3 --starts 2", {"isotropic": True, "min_feature": 3}),
        ("-output=x -seed=2", {"checkpoint": Path("x/checkpoint.npz"), "seed": 2}),
        (
            "--filtering density --kernel linear --penalty 2 --stop-threshold 0 -ox",
            {"filtering": "density", "kernel": "linear", "penalty": 2, "stop_threshold": 0},
        ),
    ],
)
def test_switches_and_synonyms_reach_optimize(flags, expected, passed):
    seen = passed(flags)
    assert {name: seen[name] for name in expected} == expected


def test_noise_has_the_volume_the_symmetry_and_the_seed(passed):
    first, again, other = (passed(f"-init noise -reso 16 --seed {n}")["start"] for n in (1, 1, 2))
    assert first.mean().item() == pytest.approx(0.3, abs=0.01)
    assert torch.equal(first, first.flip(0).permute(1, 2, 0))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_files_give_the_start_the_target_and_the_regions(passed):
    ball, C = cells.ball(6, 0.3), th.Isotropic(0.1).matrix()
    th.save("rho", ball.float() * 0.7, format="vdb")
    th.save("scan é.tif", ball.to(torch.uint8) * 255)
    np.savetxt("wanted.txt", C)
    assert torch.equal(passed("-init manual -in rho")["start"], ball * 0.7)
    seen = passed("--start 'scan é.tif' --keep-void rho --target wanted.txt")
    assert torch.equal(seen["start"], ball.float())
    assert torch.equal(seen["keep_void"], ball)
    assert torch.equal(seen["target"], C)


def test_a_grey_scan_is_refused_as_a_start(capsys):
    np.save("scan.npy", np.arange(64.0).reshape(4, 4, 4))
    assert run("-in scan.npy") == 1
    assert "--threshold" in capsys.readouterr().err


@pytest.mark.parametrize("own", ["a/b/design.vdb", "a/b"])
def test_a_restart_from_its_own_output_at_another_resolution(own):
    assert run(f"{TINY} -init P -prefix a/b/") == 0
    assert run(f"{TINY} -reso 10 -N 2 -init interp -in {own} -prefix a/b --force") == 0
    settings = json.loads(Path("a/b/settings.json").read_text())
    assert (settings["start"], settings["resolution"]) == (os.path.abspath(own), [10] * 3)
    assert result("a/b")["C"][0, 0] > 0.1


@pytest.mark.parametrize("recipe", ["staged", "paper"])
def test_a_binary_start_at_5_percent_runs_with_the_poisson_objective(recipe):
    np.save("start.npy", cells.strut_grid(16, 0.08).numpy())
    assert run(f"-reso 16 -N 4 -vol 0.05 -obj npr -in start.npy --recipe {recipe}") == 0
    assert np.isfinite(result("design")["history"]).all()
    assert 0 < result("design")["solid"].mean() <= 0.05


def test_a_gyroid_runs_without_symmetry_at_the_size_asked_for():
    assert run(f"{TINY} -init G -sym none -reso 7x13x9 -N 2") == 0
    assert result("design")["solid"].shape == (7, 13, 9)


def test_a_uniform_cell_gives_the_material():
    assert run(f"{TINY} -vol 1 -E 10 -mu 0.2") == 0
    expected = th.Isotropic(10, 0.2).matrix().numpy()
    assert np.loadtxt("design/stiffness.txt") == pytest.approx(expected, abs=1e-4)


def test_a_design_without_solid_says_so_and_leaves_no_stale_mesh(capsys):
    assert run(TINY) == 0
    assert run(f"{TINY} -vol 0.002 -o design --force") == 0
    printed = capsys.readouterr()
    assert "note:" in printed.out
    assert "design.stl is not written" in printed.err
    assert not Path("design/design.stl").exists()
    assert not np.loadtxt("design/stiffness.txt").any()


def test_logs_are_written_at_their_steps_and_replaced_with_the_run():
    assert run(f"{TINY} --recipe paper -logrho 4 -logsens 7 -logc 5 -logobj 1") == 0
    assert sorted(contents("design/log")) == [
        *("density-0000.vdb", "density-0004.vdb", "objective.csv"),
        *("sensitivity-0000.vdb", "sensitivity-0007.vdb"),
        *("stiffness-0000.txt", "stiffness-0005.txt"),
    ]
    history = np.loadtxt("design/log/objective.csv", delimiter=",", skiprows=1, usecols=2)
    assert history == pytest.approx(result("design")["history"])
    bulk = th.bulk_modulus(np.loadtxt("design/log/stiffness-0005.txt"))
    assert -bulk.item() == pytest.approx(history[5])
    assert th.load("design/log/density-0004.vdb").mean().item() == pytest.approx(0.5, abs=1e-3)
    assert th.load("design/log/sensitivity-0007.vdb").max() < 0
    Path("design/log/mine.txt").touch()
    assert run(f"{TINY} -o design --force") == 0
    assert list(contents("design/log")) == ["mine.txt"]


@pytest.fixture
def interrupted(monkeypatch, capsys):
    """Run until Ctrl-C after step 4, and return the line that is printed."""

    class Interrupting(Log):
        def __call__(self, snapshot):
            super().__call__(snapshot)
            if snapshot.step == 4:
                raise KeyboardInterrupt

    def line_of(flags):
        with monkeypatch.context() as patch:
            patch.setattr(command, "Log", Interrupting)
            assert run(flags) == 130
        (line,) = capsys.readouterr().err.splitlines()
        return line

    return line_of


@pytest.mark.parametrize("flags", ["-init noise", "--recipe paper --checkpoint-interval 0"])
def test_ctrl_c_prints_the_command_that_ends_where_an_unbroken_run_does(flags, interrupted):
    flags = f"{TINY} -obj shear --seed 2 -logobj 1 {flags}"
    line = interrupted(f"""{flags} -o "it's é" """)
    assert run(line.partition("torch-homo optimize")[2]) == 0
    assert run(f"{flags} -o whole") == 0
    resumed, whole = contents("it's é"), contents("whole")
    assert resumed.keys() == whole.keys()
    for name in ("stiffness.txt", "design.stl", "objective.csv", "settings.json"):
        assert resumed[name] == whole[name]


def test_an_unfinished_run_survives_every_mistake(interrupted, capsys):
    interrupted(f"{TINY} -logobj 1")
    before = contents("design")
    for flags, cause in (
        (f"{TINY} -o design", "--resume or --force"),
        (f"{TINY} -o design --force -vol 30", "volume"),
        ("--resume -vol 0.4", "volume was 0.5 and is 0.4"),
        ("--resume -o desing", "no unfinished run in desing"),
    ):
        assert run(flags) == 1
        assert cause in capsys.readouterr().err
        assert contents("design") == before
    interrupted(TINY)
    assert run("--resume") == 1
    assert "design, design-2 all hold" in capsys.readouterr().err


def test_one_command_with_resume_starts_a_run_and_then_leaves_its_result(capsys):
    assert run(f"{TINY} --resume -o job") == 0
    before = contents("job")
    assert run(f"{TINY} --resume -o job --seed 0") == 0
    assert "nothing to resume" in capsys.readouterr().out
    assert run(f"{TINY} --resume -o job --seed 1") == 1
    assert contents("job") == before


@pytest.mark.parametrize("name", ["checkpoint.npz", "unfinished.json"])
def test_a_damaged_run_names_the_file_and_the_flag(name, interrupted, capsys):
    interrupted(TINY)
    os.truncate(Path("design", name), 30)
    assert run("--resume") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line
    assert "--force" in line
    assert run(f"{TINY} -N 1 -o design --force") == 0


def test_a_full_disk_keeps_the_earlier_result_and_the_new_run(monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert run(TINY) == 0
    before = contents("design")
    with monkeypatch.context() as patch:
        patch.setattr(files, "save_matrix", full)
        assert run(f"{TINY} -vol 0.7 -o design --force") == 1
    assert "--resume" in capsys.readouterr().err
    assert before.items() < contents("design").items()
    assert run("--resume") == 0
    assert result("design")["solid"].mean() > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_process_that_is_stopped_resumes(stop):
    flags = "-reso 24 -N 60 --starts 2 -logobj 1 -logc 20 --checkpoint-interval 0 --quiet"
    with subprocess.Popen(
        [sys.executable, "-m", "torch_homo", "optimize", *flags.split()],
        stderr=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": str(Path(th.__file__).parents[1])},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not Path("design/log/stiffness-0020.txt").exists():
            time.sleep(0.01)
        process.send_signal(stop)
        lines = process.stderr.readlines()
    assert (process.returncode, len(lines)) == ((130, 1) if stop == signal.SIGINT else (-9, 0))
    assert run("--resume --quiet") == 0
    assert run(f"{flags} -o whole") == 0
    assert contents("design").keys() == contents("whole").keys()
    assert result("design")["history"] == pytest.approx(result("whole")["history"], rel=1e-4)
    assert result("design")["C"] == pytest.approx(result("whole")["C"], abs=1e-5)


def test_a_design_for_conductivity_prints_and_writes_it(capsys, passed):
    assert run(f"{TINY} --objective conductivity --conductivity 40") == 0
    k = np.loadtxt("design/conductivity.txt")
    assert k == pytest.approx(th.conductivity(th.load("design/design.vdb"), 40.0).numpy(), abs=2e-3)
    assert f"{k[0, 0]:.6g}" in capsys.readouterr().out
    target = passed("--target-conductivity 0.1,0.2,0.3")["target"]
    assert target.tolist() == np.diag([0.1, 0.2, 0.3]).tolist()

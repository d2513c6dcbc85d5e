"""What users stored with a release opens whole, goes on from where it stopped, and can be used.

Each folder ``v1``, ``v2``, ... was written by a release, and its ``expected.pt`` has the values
that the same release got from it. ``record.py`` says how.
"""

import csv
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.cli import main

from . import cases

pytestmark = pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")

EXPECTED = {
    path.parent.name: torch.load(path, weights_only=True)
    for path in sorted(Path(__file__).parent.glob("v*/expected.pt"))
}
#: Relative tolerances. Another CPU rounds otherwise, which shows little in the steps that follow a
#: checkpoint, but may move a few voxels of a small binary design.
SOLVED, NEXT_STEPS, FINAL = 1e-4, 1e-3, 0.05


def each(part):
    """Run a test for every fixture of this kind, in every version."""
    pairs = [(version, name) for version in EXPECTED for name in EXPECTED[version][part]]
    return pytest.mark.parametrize(("version", "name"), pairs)


each_version = pytest.mark.parametrize("version", EXPECTED)


@pytest.fixture
def expected(version, tmp_path, monkeypatch):
    """The version's values. The test runs in a copy of its folder."""
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name(version), tmp_path / version))
    return EXPECTED[version]


def assert_has(found, wanted, tolerance=0.0, where="value"):
    """All of ``wanted`` is in ``found``, whose dicts may have gained keys."""
    if isinstance(wanted, dict):
        assert wanted.keys() <= found.keys(), where
        for key in wanted:
            assert_has(found[key], wanted[key], tolerance, f"{where}[{key!r}]")
    elif isinstance(wanted, list):
        assert len(found) == len(wanted), where
        for index, pair in enumerate(zip(found, wanted, strict=True)):
            assert_has(*pair, tolerance, f"{where}[{index}]")
    elif torch.is_tensor(wanted):
        slack = tolerance and tolerance * max(wanted.abs().max().item(), 1e-3)
        torch.testing.assert_close(
            found, wanted, rtol=0, atol=slack, equal_nan=True, msg=lambda text: f"{where}: {text}"
        )
    elif isinstance(wanted, float):
        assert found == pytest.approx(wanted, rel=tolerance, abs=0, nan_ok=True), where
    else:
        assert found == wanted, where


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def test_version_1_is_among_the_fixtures():
    """Without the folder, pytest would skip the tests below."""
    assert "v1" in EXPECTED


@each_version
def test_a_finished_design_opens(expected):
    wanted = expected["finished"]
    for path in ("finished/design.npz", "finished/design.vdb"):
        assert torch.equal(th.load(path).bool(), wanted["solid"])
    assert_has(th.load("finished/design.npz", dataset="density"), wanted["density"])
    assert_has(th.load_matrix("finished/stiffness.txt").float(), wanted["C"], 1e-6)
    assert main(["export", "finished/design.npz", "cell.npy"]) == 0
    C = th.homogenize(th.load("cell.npy"), th.Isotropic(2.0, 0.3))
    assert_has(C, wanted["C"], NEXT_STEPS)


@each_version
def test_a_finished_run_is_known_by_its_flags(expected, capsys):
    before = contents("finished")
    assert main([*cases.FINISHED, "--resume"]) == 0
    assert "nothing to resume" in capsys.readouterr().out
    assert main([*cases.FINISHED, "--resume", "--seed", "5"]) == 1
    assert contents("finished") == before


@each_version
def test_a_finished_design_is_a_start(expected):
    """After one step, the last density that was solved is the start."""
    flags = ["-reso", "8", "-vol", "0.5", "-N", "1", "--recipe", "paper", "--quiet"]
    assert main(["optimize", *flags, "--start", "finished", "--output", "next"]) == 0
    assert torch.equal(
        th.load("next/design.npz", dataset="density") > 0.5, expected["finished"]["solid"]
    )


@each_version
def test_an_unfinished_command_resumes_with_its_flags(expected):
    wanted = expected["unfinished"]
    assert main(["optimize", "--resume", "--output", "unfinished", "--log-objective", "1"]) == 0
    assert int(rows("unfinished/log/objective.csv")[0]["step"]) == wanted["step"]
    with np.load("unfinished/design.npz") as arrays:
        assert wanted.keys() - {"step", "settings"} <= set(arrays)
        history = torch.from_numpy(arrays["history"])
    assert_has(history[: wanted["step"] + 2], wanted["history"][: wanted["step"] + 2], NEXT_STEPS)
    assert_has(history[-1], wanted["history"][-1], FINAL)
    of_the_writer = ("torch_homo", "format_version", "outcome")
    settings = {key: value for key, value in wanted["settings"].items() if key not in of_the_writer}
    assert_has(json.loads(Path("unfinished/settings.json").read_text()), settings)
    assert not Path("unfinished/unfinished.json").exists()
    assert not Path("unfinished/checkpoint.npz").exists()


@each("checkpoints")
def test_a_checkpoint_resumes(expected, name):
    wanted, seen = expected["checkpoints"][name], []
    design = th.optimize(
        **cases.CHECKPOINTS[name][2],
        checkpoint=f"checkpoints/{name}.npz",
        callback=lambda snapshot: seen.append([snapshot.step, snapshot.stage, snapshot.objective]),
        progress=False,
    )
    # The first step shows the stored design, and the next ones the optimizer's stored memory.
    assert_has(seen[:3], wanted["next"], NEXT_STEPS)
    if cases.CHECKPOINTS[name][0] != "search":  # else the winner may not have begun
        # The steps before the stop are kept: if repeated, they would have other times.
        assert design.steps[0].seconds in wanted["seconds"]
    assert design.history[-1] == pytest.approx(wanted["objective"], rel=FINAL)
    assert design.volume == pytest.approx(wanted["volume"], rel=FINAL)
    assert_has(design.settings, wanted["settings"])


@each_version
@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"constraints": [lambda C, k: 0.9 - k[0, 0]]}], ids=["seed", "function"]
)
def test_a_checkpoint_is_refused_for_another_run(expected, change):
    arguments = cases.CHECKPOINTS["both-physics"][2] | change
    with pytest.raises(ValueError, match="belongs to a run with"):
        th.optimize(**arguments, checkpoint="checkpoints/both-physics.npz", progress=False)


def assert_went_on(sweep, wanted):
    """A run's times show what was kept: a run that was repeated would have others."""
    runs = {run.path.stem: run for run in sweep.runs}
    assert not sweep.failed
    assert runs.keys() == wanted["values"].keys()
    assert len(rows(sweep.folder / "table.csv")) == len(runs)
    assert_has({name: run.value for name, run in runs.items()}, wanted["values"], FINAL)
    for name, stored in wanted["finished"].items():
        assert_has(cases.plain({"run": runs[name], "design": runs[name].design()}), stored)
    for name, seconds in wanted["under way"].items():
        assert [step.seconds for step in runs[name].design().steps[: len(seconds)]] == seconds


@each_version
def test_a_sweep_of_the_command_goes_on(expected):
    assert main(cases.SWEEP) == 0
    assert th.load("sweep-command/best/bulk-0.5/design.npz").shape == (8, 8, 8)
    finished = contents("sweep-command/runs")
    assert_went_on(cases.command_sweep(), expected["sweep-command"])
    assert contents("sweep-command/runs") == finished  # the command had left nothing to do


@each_version
def test_a_sweep_from_python_goes_on_and_tries_its_failed_run_again(expected):
    assert_went_on(cases.python_sweep(), expected["sweep-python"])


@each("modules")
def test_a_saved_module_works(expected, name):
    module = torch.load(f"modules/{name}.pt", weights_only=False)
    assert type(module) is type(cases.MODULES[name][0]())
    assert_has(cases.use_module(name, module), expected["modules"][name], SOLVED)
    torch.save(module, "again.pt")
    again = torch.load("again.pt", weights_only=False)
    assert_has(cases.use_module(name, again), expected["modules"][name], SOLVED)


@each("modules")
def test_a_state_dict_loads_into_a_new_module(expected, name):
    module = cases.MODULES[name][0]()
    module.load_state_dict(torch.load(f"modules/{name}-state.pt", weights_only=True))
    assert_has(cases.use_module(name, module), expected["modules"][name], SOLVED)


@each_version
def test_a_saved_module_loads_with_its_classes_allowed_and_follows_its_parameter(expected):
    """torch's safe loader matches each allowed class's ``__module__`` with the name in the file."""
    with torch.serialization.safe_globals([th.Homogenizer, th.Isotropic, th.Solver]):
        cell = torch.load("modules/homogenizer.pt", weights_only=True)
    with torch.no_grad():
        cell.material_young.mul_(2)
    (C,) = expected["modules"]["homogenizer"]["results"]
    assert_has(cell(cases.field()).detach(), 2 * C, SOLVED)
    assert isinstance(cell.report, th.Report)


@each("optimizers")
@pytest.mark.parametrize("stored", ["whole", "state dict"])
def test_an_optimizer_takes_the_steps_that_it_would_have(expected, name, stored):
    if stored == "whole":
        optimizer = torch.load(f"optimizers/{name}.pt", weights_only=False)
    else:
        saved = torch.load(f"optimizers/{name}-state.pt", weights_only=True)
        optimizer = getattr(th, name)([saved["rho"].requires_grad_()])
        optimizer.load_state_dict(saved["state"])
    wanted = expected["optimizers"][name]
    assert type(optimizer) is getattr(th, name)
    assert getattr(optimizer, "excess", None) == wanted["excess"]
    assert_has(cases.take_steps(optimizer, 2), wanted["rho"], SOLVED)


@each_version
def test_pickled_results_open_whole_and_work(expected):
    results = pickle.loads(Path("results.pickle").read_bytes())
    assert_has(cases.plain(results), expected["results"])
    kinds = {
        "design": th.Design,
        "report": th.Report,
        "local fields": th.LocalFields,
        "connectivity": th.Connectivity,
        "snapshot": th.Snapshot,
        "sweep": th.Sweep,
        "moduli": th.Moduli,
        "volume": th.io.Volume,
        "solver": th.Solver,
    }
    assert {name: type(results[name]) for name in kinds} == kinds
    assert results["solver"] == th.Solver.paper(accuracy=1e-5)
    assert "CG steps" in str(results["report"])
    assert "bulk" in str(results["sweep"])
    assert_has(results["sweep"].runs[0].design().C, results["sweep"].runs[0].C)
    assert torch.equal(results["volume"].tensor().bool(), expected["finished"]["solid"])
    results["local fields"].save("fields.vti")
    assert_has(th.load("fields.vti", dataset="von_mises"), results["local fields"].von_mises)
    for material, matrix in zip(results["materials"], expected["matrices"], strict=True):
        C = th.homogenize(torch.ones(4, 4, 4, dtype=torch.float64), material)
        assert_has(C, matrix.double(), SOLVED)

"""Sweeps in one process: their results, stopping and resuming, and what they refuse."""

import json

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.sweeps import sweep

from support.sweeping import TINY, Steps, contents, table


def test_each_run_is_what_optimize_gives_and_the_table_says_so(tmp_path):
    found = sweep(tmp_path, ["shear", "bulk"], 0.5, [10, 2], **TINY)
    rows = table(tmp_path)
    jobs = [("bulk", 0.5, 2), ("bulk", 0.5, 10), ("shear", 0.5, 2), ("shear", 0.5, 10)]
    assert [(r["objective"], float(r["volume"]), int(r["seed"])) for r in rows] == jobs
    for run, row in zip(found.runs, rows, strict=True):
        alone, stored = th.optimize(run.objective, volume=0.5, seed=run.seed, **TINY), run.design()
        for name in ("C", "solid", "density"):
            assert torch.equal(getattr(stored, name), getattr(alone, name))
        for name in ("history", "settings", "notes", "feasible", "converged", "origin"):
            assert getattr(stored, name) == getattr(alone, name)
        assert torch.equal(th.load(run.path), alone.solid)
        C = alone.C.double().numpy()
        moduli = {"bulk": C[:3, :3].sum() / 9, "shear": C.diagonal()[3:].mean()}
        assert float(row["value"]) == pytest.approx(-moduli[run.objective], 1e-6)
        assert float(row["shear_modulus"]) == pytest.approx(moduli["shear"], 1e-6)
        assert (float(row["C12"]), float(row["C66"])) == (C[0, 1], C[5, 5])
        assert float(row["solid_fraction"]) == alone.solid.double().mean()
    for objective, pair in (("bulk", rows[:2]), ("shear", rows[2:])):
        stiffest = max(pair, key=lambda row: float(row[f"{objective}_modulus"]))
        assert pair[0]["value"] != pair[1]["value"]
        assert found.best[objective, 0.5].seed == int(stiffest["seed"])
    median = str(found).splitlines()[1].split()[7]
    assert float(median) == pytest.approx(np.mean([float(r["value"]) for r in rows[:2]]), 1e-4)
    assert not list((tmp_path / "checkpoints").iterdir())


def test_a_stopped_sweep_goes_on_in_the_middle_of_a_run_and_takes_more_seeds(tmp_path):
    def steps_of(seeds, steps):
        sweep(tmp_path, "bulk", 0.5, seeds, callback=steps, checkpoint_interval=0, **TINY)
        return steps

    with pytest.raises(KeyboardInterrupt):
        steps_of([5, 6], Steps(most=6))
    assert [row["seed"] for row in table(tmp_path)] == ["5"]
    finished = contents(tmp_path / "runs")
    (left_by_a_kill := tmp_path / "runs" / ".partial-0.npz").write_text("half")
    assert steps_of([4, 5, 6], Steps()) == [2, 3, 0, 1, 2, 3]
    assert steps_of([4], Steps()) == []
    assert finished.items() <= contents(tmp_path / "runs").items()
    assert not left_by_a_kill.exists()
    rows = table(tmp_path)
    assert [row["seed"] for row in rows] == ["4", "5", "6"]
    assert float(rows[2]["C11"]) == th.optimize(volume=0.5, seed=6, **TINY).C[0, 0]


def test_a_failure_is_recorded_costs_no_other_run_and_is_tried_again(tmp_path):
    steps = Steps(most=2, error=RuntimeError('a "bad",\nday'))
    with pytest.warns(th.DesignWarning, match="1 run has failed, bulk-0.5-seed0, with Runtime"):
        found = sweep(tmp_path, "bulk", 0.5, 2, callback=steps, checkpoint_interval=0, **TINY)
    failed, fine = table(tmp_path)
    assert (failed["status"], failed["C11"], fine["status"]) == ("failed", "", "feasible")
    assert failed["notes"] == 'RuntimeError: a "bad",\nday'
    assert "__call__" in found.failed[0].traceback
    assert found.best["bulk", 0.5].seed == 1
    with pytest.raises(ValueError, match="has no design"):
        found.failed[0].design()
    assert not sweep(tmp_path, "bulk", 0.5, [1], **TINY).failed
    steps.clear()
    assert not sweep(tmp_path, "bulk", 0.5, 2, callback=steps, **TINY).failed
    assert steps == [2, 3]
    assert [row["status"] for row in table(tmp_path)] == ["feasible"] * 2


def test_an_infeasible_design_is_never_the_best(tmp_path):
    tiny = TINY | {"recipe": None, "volumes": 0.6}
    found = sweep(tmp_path, constraints=lambda C: 2 - C[0, 0], **tiny)
    assert (found.best, found.runs[0].status) == ({}, "infeasible")
    assert "constraints[0] is unmet" in table(tmp_path)[0]["notes"]
    assert str(found).splitlines()[1].split()[:6] == ["bulk", "0.6", "1", "0", "0", "-"]
    sweep(tmp_path, constraints=[lambda C: 2 - C[0, 0]], **tiny)
    with pytest.raises(ValueError, match="other constraints"):
        sweep(tmp_path, "shear", constraints=lambda C: 3 - C[0, 0], **tiny)


def test_another_function_under_the_same_name_is_refused(tmp_path):
    found = sweep(tmp_path, {"axial": lambda C, _: -C[0, 0]}, 0.5, **TINY)
    assert found.runs[0].value == -found.runs[0].C[0, 0]
    sweep(tmp_path, {"axial": lambda C, step: -C[0, 0]}, 0.5, **TINY)
    with pytest.raises(ValueError, match="another objective named 'axial'"):
        sweep(tmp_path, {"axial": lambda C, _: -C[3, 3]}, 0.5, 2, **TINY)


def test_conduction_is_stored_and_ranked_beside_stiffness(tmp_path):
    names = ["bulk", "bulk-conductivity", "conductivity"]
    found = sweep(tmp_path, names, 0.5, conductivity=3, **TINY)
    bulk, both, heat = table(tmp_path)
    alone = th.optimize("conductivity", volume=0.5, conductivity=3, **TINY)
    assert torch.equal(found.best["conductivity", 0.5].design().conductivity, alone.conductivity)
    assert float(heat["k11"]) == alone.conductivity[0, 0] > 0
    assert -float(heat["value"]) == pytest.approx(float(heat["k11"]), 1e-6)
    product = float(both["bulk_modulus"]) * float(both["conductivity"])
    assert -float(both["value"]) == pytest.approx(product, 1e-6)
    assert (bulk["conductivity"], bulk["k11"]) == ("", "")
    last = [line.split()[-1] for line in str(found).splitlines()]
    assert last[:2] == ["conductivity", "-"]
    assert float(last[3]) == pytest.approx(float(heat["k11"]), 1e-4)


def test_a_function_of_the_conductivity_is_evaluated_on_it(tmp_path):
    for _ in range(2):
        found = sweep(tmp_path, {"x": lambda k, _: -k[0, 0]}, 0.5, physics="conduction", **TINY)
        assert found.runs[0].value == -found.runs[0].conductivity[0, 0]


@pytest.fixture
def used(tmp_path):
    sweep(tmp_path, **TINY)
    return tmp_path


def test_other_settings_are_refused_and_change_nothing(used):
    before = contents(used)
    for change, message in [
        ({"resolution": 10}, r"resolution was \[8, 8, 8\] and is \[10, 10, 10\]"),
        ({"material": th.Isotropic(poisson=0.2)}, "material was"),
        ({"start": torch.full((8, 8, 8), 0.3)}, "start was None and is 'array 8 x 8 x 8"),
        ({"dtype": torch.float64}, "dtype was"),
    ]:
        with pytest.raises(ValueError, match=f"{message}.*choose another folder"):
            sweep(used, seeds=2, **TINY | change)
    assert contents(used) == before
    same = TINY | {"resolution": (8, 8, 8), "checkpoint_interval": 1, "symmetry": "reflect6"}
    assert len(sweep(used, "bulk", [0.1 + 0.2, torch.tensor(0.3)], np.arange(1), **same).runs) == 1


def test_damaged_and_newer_files_are_named_with_a_remedy(used):
    (file,) = (used / "runs").iterdir()
    whole, settings = file.read_bytes(), json.loads((used / "sweep.json").read_text())
    for damage, message in [
        (lambda: file.write_bytes(whole[:-30]), "seed0.npz is not a run.*delete it"),
        (lambda: np.savez(file, format_version=1, run=np.array([{}])), "not a run.*pickle"),
        (lambda: np.savez(file, format_version=2), "format 2.*upgrade"),
        (lambda: (used / "sweep.json").write_text("[]"), "sweep.json is missing or damaged"),
        (lambda: (used / "sweep.json").unlink(), "sweep.json is missing or damaged"),
        (lambda: (used / "sweep.json").write_text('{"format_version": 2}'), "format 2.*upgrade"),
    ]:
        damage()
        with pytest.raises(ValueError, match=message):
            sweep(used, **TINY)
        file.write_bytes(whole)
    (used / "sweep.json").write_text(json.dumps(settings))
    (used / "checkpoints" / "bulk-0.3-seed1.npz").write_text("junk")
    with pytest.warns(th.DesignWarning, match="damaged.*delete it, and the run starts over"):
        sweep(used, seeds=2, **TINY)


def test_a_folder_that_is_in_use_or_not_ours_is_refused(tmp_path):
    def another(_):
        with pytest.raises(ValueError, match="another sweep is running"):
            sweep(tmp_path / "busy", **TINY)

    assert not sweep(tmp_path / "busy", callback=another, **TINY).failed
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(ValueError, match="is no sweep"):
        sweep(tmp_path, **TINY)
    assert (tmp_path / "table.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"objectives": ["bulk", "blk"]}, "objective must be one of"),
        ({"objectives": lambda C, _: C[0, 0]}, "objectives need names"),
        ({"objectives": {"a/b": lambda C, _: C[0, 0]}}, "cannot name"),
        ({"objectives": {"bulk": lambda C, _: C[0, 0]}}, "cannot name"),
        ({"objectives": "shear", "target": torch.eye(6)}, "a target is an objective"),
        ({"volumes": [0.3, 30]}, "solid fraction"),
        ({"volumes": []}, "volumes is empty"),
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": [0, -1]}, "a seed must be at least 0"),
        ({"seed": 3}, "pass seeds"),
        ({"checkpoint": "file"}, "does not take"),
        ({"group": object()}, "each run is one rank's"),
        ({"objectives": ["conductivity", "bulk"], "physics": "conduction"}, "needs physics"),
        ({"device": "nothing"}, "cannot be used"),
        ({"resolution": (8, 8, 4)}, "reflect6"),
        ({"starts": 3}, "no meaning in the paper recipe"),
    ],
)
def test_a_mistake_raises_before_any_run_and_binds_no_folder(tmp_path, mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sweep(tmp_path, **TINY | mistake)
    assert not contents(tmp_path)

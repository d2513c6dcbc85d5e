"""Format 1 stores the stage "screen" under its earlier name, "heat"."""

import json
import shutil

import numpy as np
import pytest

from . import screen_stage
from .cases import Stop

pytestmark = pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(screen_stage.FOLDER, tmp_path / "released")


def stored(path, name):
    with np.load(path) as arrays:
        return json.loads(str(arrays[name]))


def layout(value):
    """A JSON value without its floats, which depend on the machine."""
    if isinstance(value, dict):
        return {key: layout(each) for key, each in value.items() if key != "cg_steps"}
    if isinstance(value, list):
        return [layout(each) for each in value]
    return "float" if isinstance(value, float) else value


def test_a_checkpoint_from_within_the_stage_resumes(folder):
    search = stored(folder / "run.npz", "state")["search"]
    assert search["waiting"][0]["steps"][-1]["stage"] == "heat"
    seen, unbroken = [], []
    design = screen_stage.run(folder / "run.npz", seen.append)
    screen_stage.run(None, unbroken.append)
    assert (seen[0].step, seen[0].stage) == (screen_stage.STOP, "screen")
    for resumed, whole in zip(seen[:3], unbroken[screen_stage.STOP :], strict=False):
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-3)
    assert {step.stage for step in design.steps} - {"search"} == {"screen", "final", "binary"}


def test_a_sweep_opens_and_resumes(folder):
    before = stored(folder / "sweep/runs/bulk-0.5-seed0.npz", "design")["steps"]
    assert "heat" in {step["stage"] for step in before}
    seen = []
    finished, resumed = screen_stage.sweep(folder / "sweep", 2, seen.append).runs
    assert seen[0].step == screen_stage.STOP
    assert [(step.seconds, step.stage) for step in finished.design().steps] == [
        (step["seconds"], step["stage"].replace("heat", "screen")) for step in before
    ]
    assert "screen" in {step.stage for step in resumed.design().steps}
    assert "heat" in {step["stage"] for step in stored(resumed.path, "design")["steps"]}


def test_new_files_have_the_released_layout(folder, tmp_path):
    with pytest.raises(Stop):
        screen_stage.run(tmp_path / "run.npz", screen_stage.stop)
    old, new = folder / "run.npz", tmp_path / "run.npz"
    assert layout(stored(new, "state")) == layout(stored(old, "state"))
    with np.load(old) as released, np.load(new) as written:
        for name in {*released, *written} - {"state"}:
            assert (written[name].shape, written[name].dtype) == (
                released[name].shape,
                released[name].dtype,
            )
    screen_stage.sweep(tmp_path / "sweep", 1)
    assert (tmp_path / "sweep/sweep.json").read_text() == (folder / "sweep/sweep.json").read_text()

"""The groups of settings, their keywords, and the warning about an implied recipe."""

import dataclasses
import inspect
import warnings

import numpy as np
import pytest
import torch

import torch_homo as th

from support.ranks import run
from support.sweeping import Steps, contents

pytestmark = [
    pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning"),  # the runs are very short
    pytest.mark.filterwarnings("error::torch_homo.RecipeWarning"),
]

TINY = {"resolution": 8, "max_iterations": 4, "progress": False}
GROUPS = {"staged": th.StagedRecipe, "paper": th.PaperRecipe}
SETTINGS = [
    ("staged", {}),
    ("staged", {"starts": 2, "min_feature": 3, "interpolation": "ramp", "move": 0.3}),
    ("staged", {"radius": 3, "kernel": "spline4", "penalty": 4, "periodic_filter": False}),
    ("paper", {}),
    ("paper", {"filtering": "density", "radius": 1.5, "damping": 0.4, "stop_threshold": 0}),
    ("paper", {"kernel": np.ones((3, 3, 3)), "move": 0.2, "penalty": np.float32(2)}),
]


@pytest.mark.parametrize(("name", "settings"), SETTINGS)
def test_a_group_gives_the_design_of_its_keywords(name, settings, tmp_path):
    flat, group = th.optimize(recipe=name, **settings, **TINY), GROUPS[name](**settings)
    (swept,) = th.sweep(tmp_path, recipe=group, **TINY).runs
    for design in (th.optimize(recipe=group, **TINY), swept.design()):
        assert (design.settings, design.history) == (flat.settings, flat.history)
        assert torch.equal(design.solid, flat.solid)
    numbers = {key: value for key, value in settings.items() if key != "kernel"}
    assert numbers.items() <= flat.settings.items()


def test_a_default_follows_the_setting_that_it_depends_on():
    changed = dataclasses.replace(th.PaperRecipe(), interpolation="ramp", filtering="density")
    settings = th.optimize(recipe=changed, **TINY).settings
    assert (settings["penalty"], settings["kernel"]) == (8, "spline4")


def test_each_field_of_a_recipe_is_a_documented_keyword():
    keywords = inspect.signature(th.optimize).parameters
    for group in GROUPS.values():
        for field in dataclasses.fields(group):
            assert keywords[field.name].default in (None, field.default)
            assert f"{field.name}: " in group.__doc__


def test_groups_are_frozen_and_take_keywords_only():
    for make in (th.StagedRecipe, th.PaperRecipe, lambda value: th.Checkpoint("run.npz", value)):
        with pytest.raises(TypeError, match="positional"):
            make(3)
    with pytest.raises(dataclasses.FrozenInstanceError):
        th.StagedRecipe().starts = 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: th.StagedRecipe(starts=0), "starts must be at least 1"),
        (lambda: th.StagedRecipe(min_feature=1), "at least 2"),
        (lambda: th.StagedRecipe(min_feature=3, kernel="linear"), "leave out kernel"),
        (lambda: th.StagedRecipe(damping=0.5), "damping"),
        (lambda: th.StagedRecipe(interpolation="linear"), "'simp' or 'ramp'"),
        (lambda: th.PaperRecipe(filtering="both"), "'density' or 'sensitivity'"),
        (lambda: th.PaperRecipe(move=None), "move must be a number"),
        (lambda: th.PaperRecipe(radius=0), "radius must be positive"),
        (lambda: th.PaperRecipe(stop_threshold=-1), "stop_threshold must not be negative"),
        (lambda: th.Checkpoint("run.npz", interval=-1), "interval must not be negative"),
        (lambda: th.optimize(checkpoint_interval=-1), "checkpoint_interval must not be negative"),
        (lambda: th.optimize(recipe=th.PaperRecipe), "recipe must be"),
        (lambda: th.optimize(filtering="sensitivity", starts=2), "'sensitivity' has no meaning"),
    ],
)
def test_a_bad_setting_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.parametrize(
    "setting", [{"starts": 2}, {"penalty": 3}, {"damping": 0.5}, {"periodic_filter": False}]
)
def test_a_keyword_beside_its_group_is_named(setting, tmp_path):
    recipe, (name,) = th.StagedRecipe(starts=2), setting
    for call in (th.optimize, lambda **arguments: th.sweep(tmp_path, **arguments)):
        with pytest.raises(ValueError, match=f"^{name} cannot be given beside a StagedRecipe"):
            call(recipe=recipe, **setting, **TINY)


def test_a_checkpoint_group_saves_resumes_and_replaces(tmp_path):
    group = th.Checkpoint(path := tmp_path / "run.npz", interval=0)
    with pytest.raises(KeyboardInterrupt):
        th.optimize(checkpoint=group, callback=Steps(most=2), **TINY)
    th.optimize(checkpoint=path, callback=(resumed := Steps()), **TINY)
    th.optimize(checkpoint=th.Checkpoint(path, resume=False), callback=(again := Steps()), **TINY)
    assert (resumed, again) == ([2, 3], [0, 1, 2, 3])
    for name, value in (("checkpoint_interval", 5), ("resume", False)):
        with pytest.raises(ValueError, match=f"^{name} cannot be given beside a Checkpoint"):
            th.optimize(checkpoint=group, **{name: value}, **TINY)


def recipe_warnings(call, *arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", th.RecipeWarning)
        call(*arguments, **keywords, **TINY)
    return [each for each in caught if each.category is th.RecipeWarning]


def test_an_implied_recipe_warns_once_at_the_callers_line(tmp_path):
    assert issubclass(th.RecipeWarning, UserWarning)
    assert not issubclass(th.RecipeWarning, th.DesignWarning)
    for caught in (
        recipe_warnings(th.optimize, penalty=3, radius=2),
        recipe_warnings(th.sweep, tmp_path, seeds=2, penalty=3, radius=2),
    ):
        (warning,) = caught
        assert warning.filename == __file__
        for words in ("radius and penalty", "worse", "recipe='paper'", "recipe='staged'"):
            assert words in str(warning.message)


@pytest.mark.parametrize(
    ("more", "recipe"),
    [
        ({"recipe": "paper"}, "paper"),
        ({"recipe": "staged", "filtering": "density"}, "staged"),
        ({"starts": 1}, "staged"),
        ({"min_feature": 2}, "staged"),
        ({"isotropic": True}, "staged"),
        ({"constraints": lambda C: -C[0, 0]}, "staged"),
        ({"target": 0.1 * torch.eye(3)}, "staged"),
    ],
)
def test_a_recipe_that_something_else_decides_does_not_warn(more, recipe):
    assert th.optimize(penalty=3, **more, **TINY).settings["recipe"] == recipe


def warnings_on_each_rank(ranks, folder):
    counts = [
        len(recipe_warnings(th.optimize, penalty=3, group=ranks.group)),
        len(recipe_warnings(th.sweep, folder, seeds=3, penalty=3)),
    ]
    # As an error on rank 0, it must not leave the other ranks waiting.
    warnings.simplefilter("error", th.RecipeWarning)
    with pytest.raises(UserWarning, match="selects the paper's recipe"):
        th.optimize(penalty=3, group=ranks.group, **TINY)
    return counts


def test_only_rank_0_warns(tmp_path):
    assert run(2, warnings_on_each_rank, tmp_path) == [[1, 1], [0, 0]]


def test_a_sweep_continues_however_its_recipe_is_given(tmp_path):
    with pytest.warns(th.RecipeWarning):
        th.sweep(tmp_path, move=0.2, **TINY)
    before = contents(tmp_path / "runs")
    th.sweep(tmp_path, recipe="paper", move=0.2, **TINY)
    th.sweep(tmp_path, recipe=th.PaperRecipe(move=0.2), **TINY)
    assert contents(tmp_path / "runs") == before
    with pytest.raises(ValueError, match=r"other settings: move was 0\.2 and is 0\.05;"):
        th.sweep(tmp_path, recipe=th.PaperRecipe(), **TINY)

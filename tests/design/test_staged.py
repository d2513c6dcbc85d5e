"""The default recipe: its contest, its binary designs, and its schedule."""

import itertools
import json

import numpy as np
import pytest
import torch
from scipy import ndimage

import torch_homo as th
from torch_homo.design._driver import recipes

from support.references import error


def design(objective="bulk", **options):
    return th.optimize(objective, progress=False, **options)


def bare_edges(solid):
    """The number of squares of voxels that are solid on one diagonal alone."""
    total = 0
    for dims in itertools.combinations(range(3), 2):
        across, along, far = (solid.roll(by, dims) for by in ((1, 0), (0, 1), (1, 1)))
        total += ((solid == far) & (across == along) & (solid != across)).sum()
    return total


def check_sound(result, volume):
    solid = result.solid.cpu()
    assert result.feasible
    assert result.volume <= volume
    assert th.connectivity(solid).connected
    assert bare_edges(solid) == 0
    assert error(result.C, th.homogenize(solid.double())) < 1e-4


def test_a_coarse_design_beats_the_papers_at_twice_the_resolution(device):
    result = design(resolution=32, starts=1, device=device)
    check_sound(result, 0.3)
    assert result.converged
    assert ndimage.label(result.solid.cpu())[1] == 1
    assert 0.1111 < th.bulk_modulus(result.C) < th.hashin_shtrikman_bulk(0.3)
    assert result.history[-1] == pytest.approx(-th.bulk_modulus(result.C).item(), rel=2e-4)
    polish = [step.objective for step in result.steps if step.stage == "binary"]
    assert polish == sorted(polish, reverse=True)
    assert json.loads(json.dumps(result.settings)) == result.settings


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    ("objective", "volume", "measure", "least"),
    [
        ("bulk", 0.3, th.bulk_modulus, 0.1135),
        ("shear", 0.3, th.shear_modulus, 0.0653),
        ("poisson", 0.2, lambda C: -th.poisson_ratio(C), 0.5),
    ],
)
def test_the_defaults_beat_the_paper(objective, volume, measure, least, seed):
    result = design(objective, volume=volume, seed=seed)
    check_sound(result, volume)
    assert measure(result.C) > least


@pytest.mark.slow
def test_an_auxetic_cell_is_one_piece_with_some_stiffness(device):
    result = design(
        "poisson", resolution=32, volume=0.25, starts=4, max_iterations=80, device=device
    )
    check_sound(result, 0.25)
    assert th.poisson_ratio(result.C) < -0.3
    assert th.young_modulus(result.C, [1, 0, 0]) > 1e-3


@pytest.mark.parametrize(
    ("symmetry", "shape"), [(None, (10, 9, 8)), ("reflect3", (45, 9, 8)), ("rotate3", 11)]
)
def test_any_symmetry_and_shape_gives_a_sound_cell(symmetry, shape, device):
    options = {"starts": 1, "start": "random", "max_iterations": 45, "device": device}
    result = design(resolution=shape, symmetry=symmetry, volume=0.5, **options)
    check_sound(result, 0.5)
    assert torch.equal(th.symmetrize(result.solid, symmetry), result.solid.float())
    assert th.bulk_modulus(result.C) > 0.5 * th.hashin_shtrikman_bulk(0.5)


def test_separate_rods_stay_when_they_are_what_the_objective_wants():
    rods = torch.zeros(12, 12, 12)
    rods[:, 2:4, 2:4] = 1
    start = 4 * th.symmetrize(rods, "reflect3")
    result = design(
        lambda C, _: -C[0, 0],
        resolution=12,
        volume=1 / 9,
        symmetry="reflect3",
        start=start,
        max_iterations=20,
    )
    assert th.connectivity(result.solid).pieces == 4
    assert result.C[0, 0] == pytest.approx(1 / 9, rel=1e-4)
    assert any("in 4 pieces" in note for note in result.notes)


def test_a_short_run_asks_the_objective_about_each_step_in_turn():
    steps = []
    result = design(lambda C, step: steps.append(step) or -C[0, 0], resolution=8, max_iterations=9)
    assert steps == list(range(9))
    assert (len(result.history), result.converged) == (9, False)


@pytest.mark.parametrize("seed", range(5))
def test_a_plan_keeps_to_the_limit_and_ends_on_the_grid_asked_for(seed):
    random = np.random.default_rng(seed)
    for _ in range(60):
        shape = tuple(int(2 ** random.uniform(0, 11)) for _ in range(3))
        limit, starts = int(2 ** random.uniform(0, 9)), random.choice([None, 1, 5])
        recipe = recipes.recipe_of(None, False, limit, "simp", periodic_filter=True, starts=starts)
        stages, complete = recipes.plan(recipe, shape, None)
        steps = sum(stage.steps for stage in stages)
        assert steps <= limit if complete else steps == limit
        assert min(stage.steps for stage in stages) >= 1
        assert stages[0].starts
        assert (stages[-1].shape, stages[-1].keep) == (shape, 1)


@pytest.mark.parametrize("kind", ["100", "110", "111", "100-111"])
def test_plates_are_closed_walls_of_the_volume(kind):
    start = th.initial_density(32, 0.4, f"plates{kind}", "reflect6")
    assert start.mean().item() == pytest.approx(0.4, abs=1e-5)
    found = th.connectivity(start, 0.3)
    assert found.connected
    assert found.cavity_volume == (start <= 0.3).double().mean().item() > 0.3


def test_the_mixed_plates_are_nearly_isotropic():
    C = th.homogenize(th.initial_density(48, 0.3, "plates100-111", "reflect6"), symmetry="reflect6")
    assert th.zener_ratio(C).item() == pytest.approx(1, abs=0.1)

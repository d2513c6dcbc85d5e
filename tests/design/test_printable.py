"""Designs with open pores, for strength, for the named objectives, and with a view of the cell."""

import numpy as np
import pytest
import torch

import torch_homo as th
from torch_homo.design._driver import evaluation

from support import drainage

PULL = [1, 0, 0, 0, 0, 0]
SHORT = {"resolution": 12, "volume": 0.5, "max_iterations": 8, "progress": False}
quiet = pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")


def design(objective="bulk", **options):
    return th.optimize(objective, **{"resolution": 24, "starts": 1, "progress": False, **options})


def notes_with(text, result):
    return [note for note in result.notes if text in note]


def test_a_drained_box_is_nearly_as_stiff_as_a_closed_one_and_beats_a_drilled_one(device):
    options = {"resolution": 32, "start": "plates100", "max_iterations": 70, "device": device}
    closed, opened = design(**options), design(drain=6, **options)
    assert "1 closed cavity" in notes_with("drain=", closed)[0]
    assert (opened.feasible, opened.notes) == (True, ())
    assert drainage.faults(opened.solid.cpu(), 6) == []
    drilled = closed.solid.clone()
    drilled[13:19, 13:19] = drilled[13:19, :, 13:19] = drilled[:, 13:19, 13:19] = False
    by_hand, found = th.bulk_modulus(th.homogenize(drilled)), th.bulk_modulus(opened.C)
    assert by_hand / drilled.float().mean() < found / opened.volume
    assert found > 0.88 * th.bulk_modulus(closed.C)


@quiet
@pytest.mark.parametrize(
    "options",
    [
        {"objective": "shear", "drain": 3, "resolution": 27},
        {"objective": "poisson", "drain": 2, "volume": 0.35},
        {"objective": "conductivity", "drain": 4, "symmetry": "rotate3", "resolution": 16},
        {"drain": 4, "symmetry": None, "resolution": (12, 16, 10), "volume": 0.6},
        {"drain": 5, "symmetry": "reflect3", "resolution": (44, 12, 12), "min_feature": 3},
        {"drain": 4, "volume": 1, "resolution": 12},
        {"drain": 4, "resolution": 12, "starts": None, "max_iterations": 1},
    ],
    ids=str,
)
def test_every_kind_of_design_drains(options):
    result = design(**{"max_iterations": 40, **options})
    assert drainage.faults(result.solid, options["drain"]) == []
    assert result.volume <= options.get("volume", 0.3)
    assert not notes_with("drain", result)


def test_the_holes_go_through_the_wall_that_matters_least():
    def objective(C, step):  # the walls normal to y carry the least
        return -(C[3, 3] + C[5, 5]).log() - 0.1 * C[4, 4].log()

    options = {"symmetry": "reflect3", "volume": 0.4, "start": "plates100", "max_iterations": 30}
    solid = design(objective, drain=4, **options).solid
    assert [bool((~solid).all(axis).any()) for axis in range(3)] == [False, True, False]


def test_passive_regions_that_let_nothing_drain_are_reported():
    walls = torch.ones(12, 12, 12, dtype=torch.bool)
    walls[1:-1, 1:-1, 1:-1] = False
    with pytest.warns(th.DesignWarning, match="drain is unmet"):
        result = th.optimize(drain=3, keep_solid=walls, **SHORT | {"volume": 0.7})
    assert result.solid[walls].all()
    assert (result.feasible, result.volume <= 0.7) == (False, True)


def strength_of(result, stress=PULL):
    return th.yield_strength(result.solid, stress, symmetry="reflect6").item()


def test_a_design_for_strength_is_stronger_and_a_limit_on_it_is_met(device):
    options = {"start": "plates100", "max_iterations": 50, "volume": 0.4, "device": device}
    shear = [0, 0, 0, 0, 0, 1]
    stiff, strong = design(**options), design("strength", stress=shear, **options)
    low, high = strength_of(stiff, shear), strength_of(strong, shear)
    assert high > 1.15 * low
    least = 250 * (2 * low + high) / 3
    both = design(stress=shear, min_strength=least, yield_stress=250, **options)
    assert both.feasible
    assert 250 * strength_of(both, shear) >= least * (1 - 1e-3)
    assert th.bulk_modulus(both.C) > th.bulk_modulus(strong.C)


def test_the_smooth_strength_is_that_of_the_mesh(tmp_path):
    result = design("shear", start="plates111", max_iterations=30, volume=0.5, yield_stress=3)
    th.save_mesh(tmp_path / "cell.stl", result.solid, smooth=True)
    fine = th.voxelize(tmp_path / "cell.stl", 72, bounds=((0, 0, 0), (24, 24, 24)))
    exact = th.yield_strength(fine, np.eye(6), yield_stress=3)
    np.testing.assert_allclose(result.smooth_strength, exact, rtol=0.1)


@quiet
@pytest.mark.parametrize(
    ("symmetry", "n", "more"),
    [(None, 6, {}), ("reflect3", 7, {"min_feature": 2}), ("reflect6", 9, {}), ("rotate3", 8, {})],
)
def test_a_function_of_the_cell_has_the_gradient_of_the_same_function_of_c(
    symmetry, n, more, monkeypatch
):
    monkeypatch.setattr(evaluation, "_SOFT_MAXIMUM_WIDTH", 1e-6)  # it depends on a function's form

    def by_fields(C, cell):
        assert cell.density.shape[0] % n == 0
        return -cell.local_fields(PULL).stress[0].mean()

    found = []
    for objective in (by_fields, lambda C, step: -C[0, 0]):
        options = SHORT | {"resolution": n, "max_iterations": 2, "tol": 1e-7, "symmetry": symmetry}
        seen = []
        th.optimize(objective, dtype=torch.float64, callback=seen.append, **options, **more)
        found.append(seen[0])
    assert found[0].objective == pytest.approx(found[1].objective, rel=1e-3)
    own, other = (each.sensitivity() for each in found)
    assert (own - other).norm() < 0.02 * other.norm()


def test_a_constraint_on_the_density_is_met():
    def hollow_edges(C, step, cell):
        n = len(cell.density) // 4
        return cell.density[:n, :n].mean() - 0.2

    options = {"start": "plates100", "max_iterations": 40, "volume": 0.4}
    free, held = design(**options), design(constraints=hollow_edges, **options)
    assert held.feasible
    assert held.solid[:6, :6].float().mean() <= 0.2 < 0.4 < free.solid[:6, :6].float().mean()


@quiet
def test_a_parameter_that_was_always_called_cell_gets_what_it_got():
    def objective(cell, step):
        return -cell.trace()

    def with_default(C, step, cell=2):
        return -cell * C.trace()

    assert th.optimize(objective, **SHORT).solid.equal(th.optimize(with_default, **SHORT).solid)


@quiet
def test_a_run_with_channels_and_a_cell_resumes_exactly_and_knows_its_settings(tmp_path):
    def weak(C, cell, limit=0.1):
        return limit - cell.yield_strength("worst", exponent=8)

    def stop(snapshot):
        if snapshot.step == step:
            raise KeyboardInterrupt

    options = SHORT | {"drain": 3, "constraints": weak, "start": "plates100", "max_iterations": 10}
    whole, saving = th.optimize(**options), th.Checkpoint(tmp_path / "run.npz", interval=0)
    for step in (3, 8):  # noqa: B007
        with pytest.raises(KeyboardInterrupt):
            th.optimize(checkpoint=saving, callback=stop, **options)
    for changes, message in (
        ({"drain": None}, "drain was 3 and is None"),
        ({"one_piece": False}, "one_piece was None and is False"),
        ({"constraints": lambda C, cell: weak(C, cell, 0.2)}, "other constraints"),
    ):
        with pytest.raises(ValueError, match=message):
            th.optimize(checkpoint=saving, **options | changes)
    resumed = th.optimize(checkpoint=saving, **options)
    assert resumed.history == whole.history
    assert resumed.solid.equal(whole.solid)


@quiet
def test_a_sweep_ranks_strengths_and_stores_the_smooth_ones(tmp_path):
    options = {"resolution": 12, "max_iterations": 6, "progress": False, "drain": 2}
    for _ in range(2):
        (run,) = th.sweep(tmp_path, "strength", 0.5, stress=np.array(PULL), **options).runs
    assert -run.value == pytest.approx(strength_of(run.design()), rel=0.1)
    assert run.design().smooth_strength.shape == (6,)


def test_young_s_modulus_along_an_axis_is_nearly_that_of_rods_and_in_one_piece():
    options = {"symmetry": "reflect3", "direction": "z", "resolution": 20, "max_iterations": 100}
    tied, rods = design("young", **options), design("young", one_piece=False, **options)
    assert th.young_modulus(rods.C, "z") > 0.98 * 0.3
    assert th.young_modulus(tied.C, "z") > 0.88 * 0.3
    assert th.connectivity(tied.solid).connected


def test_the_isotropic_shear_modulus():
    result = design("isotropic-shear", resolution=28, volume=0.5, start="plates100-111")
    assert th.zener_ratio(result.C).item() == pytest.approx(1, abs=0.021)
    assert th.shear_modulus(result.C) > 0.9 * th.hashin_shtrikman_bounds(0.5).shear


def test_the_kelvin_start_is_that_lattice():
    solid = th.voxelize(th.StrutLattice("kelvin", 0.07), 40)
    start = th.initial_density(40, solid.mean().item(), "kelvin")
    assert (start - solid).abs().max() < 0.7


def test_a_pentamode_is_soft_in_both_shears():
    result = design("pentamode", resolution=40, volume=0.15, starts=3, start="random")
    C = result.C
    assert th.bulk_modulus(C) > 15 * max(C[3, 3], (C[0, 0] - C[0, 1]) / 2)
    assert th.connectivity(result.solid).connected


@quiet
def test_a_function_gets_the_one_piece_rule_unless_it_opts_out():
    x, y, z = torch.meshgrid(*[(torch.arange(16) - 7.5).abs()] * 3, indexing="ij")
    inner, outer = (torch.stack([x, y, z]).median(0).values - each for each in (2, 7))
    start = ((inner < 0) | (outer > 0)).float()  # two lattices that do not touch
    options = {"start": start, "resolution": 16, "max_iterations": 2, "volume": 0.25, "move": 1e-3}
    found = [
        design(lambda C, step: -C.trace(), one_piece=each, radius=1, **options)
        for each in (None, False)
    ]
    assert [th.connectivity(each.solid).pieces for each in found] == [1, 2]


@quiet
def test_a_low_volume_is_told_which_resolution_it_needs():
    (note,) = notes_with("coarse", th.optimize(**SHORT | {"volume": 0.1}))
    assert note.endswith("try resolution=64")
    assert not notes_with("coarse", th.optimize("poisson", **SHORT | {"volume": 0.1}))


REFUSED = {
    "drain is a ball's diameter in voxels.*6, not 0.1": {"drain": 0.1},
    "drain needs the staged recipe": {"drain": 2, "recipe": "paper"},
    "direction is that of the objective 'young'": {"direction": "x"},
    "direction must be one axis": {"objective": "young", "direction": np.eye(3)},
    "stress= is that of a strength": {"stress": PULL},
    "stress is zero": {"objective": "strength", "stress": [0] * 6},
    "min_strength needs a stiffness": {"objective": "conductivity", "min_strength": 0.1},
    "one_piece must be": {"one_piece": "yes"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_arguments_are_refused(message):
    with pytest.raises(ValueError, match=message):
        th.optimize(**SHORT | REFUSED[message])

"""Constraints, target tensors, passive regions and a minimum feature size.

As in test_quality.py, a test of a design also asserts that its unoptimized start fails it.
"""

import re

import pytest
import torch
from scipy import ndimage

import torch_homo as th

from support import cells
from support.references import error


def design(objective="bulk", **options):
    settings = {"resolution": 20, "volume": 0.4, "start": "random", "starts": 1, "progress": False}
    return th.optimize(objective, **{**settings, **options})


def stiffness_of_plates(seed):
    """C of the start "plates100" in `design`, binarized without any optimization."""
    return th.homogenize(cells.binary_start("plates100", 20, 0.4, seed=seed))


@pytest.mark.parametrize("seed", range(3))
def test_the_binary_design_meets_an_active_constraint(seed, device):
    options = {"start": "plates100", "starts": None, "max_iterations": 70}
    options |= {"seed": seed, "device": device}
    free = th.shear_modulus(design(**options).C).item()
    result = design(constraints=lambda C: 1.08 * free - th.shear_modulus(C), **options)
    assert result.feasible
    assert th.shear_modulus(stiffness_of_plates(seed)) < 1.08 * free
    assert 1.08 * free <= th.shear_modulus(result.C) < 1.15 * free


@pytest.mark.parametrize("seed", range(3))
def test_an_isotropic_design(seed, device):
    result = design("shear", isotropic=True, resolution=28, seed=seed, device=device)
    assert result.feasible
    assert th.zener_ratio(result.C).item() == pytest.approx(1, abs=0.02)
    start = th.homogenize(cells.binary_start("random", 28, 0.4, seed=seed))
    threshold = 0.75 * th.hashin_shtrikman_bounds(0.4).shear
    assert th.shear_modulus(start) < threshold < th.shear_modulus(result.C)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_orthotropic_target_is_matched_with_less_than_the_volume(seed, device):
    target = torch.diag(torch.tensor([0.10, 0.14, 0.20, 0.055, 0.045, 0.04]))
    target[:3, :3] += 0.05
    # At 28³ and 32³, one run in ten ends over 2% from the target, and rounding decides which.
    options = {"resolution": 40, "symmetry": "reflect3", "volume": 0.6, "seed": seed}
    result = design(target=target, device=device, **options)
    assert result.feasible
    start = th.homogenize(cells.binary_start("random", 40, result.volume, "reflect3", seed))
    assert (result.C.cpu() - target).norm() < 0.025 * target.norm() < (start - target).norm()
    assert result.volume < 0.6


def test_target_error_and_isotropy_error_match_closed_forms():
    C = th.homogenize(torch.ones(1, 1, 1, dtype=torch.float64), th.Isotropic(2e11, 0.2))
    assert th.isotropy_error(C).abs().max() < 1e-12
    assert th.target_error(1.1 * C.float(), C).item() == pytest.approx(0.01, rel=1e-4)
    C[3:, 3:] *= 1.5  # the mean shear modulus is now 1.3 times what it was
    assert th.isotropy_error(C)[3, 3].item() == pytest.approx(1.5 / 1.3 - 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": [lambda C: -C[0, 0], lambda C, step: 0.9 - C[0, 0]]}, r"\[1\] is unmet"),
        ({"constraints": lambda C: 0.9 - C[0, 0], "recipe": "paper", "starts": None}, "is unmet"),
        ({"constraints": lambda C: 0.9 - C[0, 0], "volume": 0.01}, "zero stiffness.*is unmet"),
        ({"target": torch.eye(6)}, "target is unmet"),
        ({"min_feature": 7, "volume": 0.1}, "min_feature is unmet"),
    ],
)
def test_an_infeasible_requirement_warns(options, message):
    with pytest.warns(th.DesignWarning) as caught:
        result = design(**{"resolution": 12, "max_iterations": 15, **options})
    assert not result.feasible
    assert {str(each.message) for each in caught} <= set(result.notes)
    assert re.search(message, " ".join(result.notes))


def test_an_objective_that_is_nan_on_the_binary_design_warns():
    options = {"resolution": 8, "volume": 0.01, "starts": None, "max_iterations": 3}
    with pytest.warns(th.DesignWarning, match="objective of the binary design is nan"):
        result = design(lambda C, _: th.poisson_ratio(C), **options)
    assert not result.feasible


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("recipe", "n"), [("paper", 31), ("staged", 44)])
def test_passive_regions_are_kept_and_count_towards_the_volume(recipe, n, seed, device):
    t = (torch.arange(n) + 0.5) / n - 0.5
    radius = (t[:, None, None] ** 2 + t[:, None] ** 2).sqrt().expand(n, n, n)
    channel, pipe = radius < 0.2, (radius >= 0.2) & (radius < 0.27)
    result = design(
        resolution=n,
        symmetry="reflect3",
        keep_void=channel,
        keep_solid=pipe.numpy(),
        recipe=recipe,
        starts=1 if recipe == "staged" else None,
        max_iterations=40,
        seed=seed,
        device=device,
    )
    for field in (result.solid.cpu(), result.density.cpu()):
        assert (field[pipe] == 1).all()
        assert (field[channel] == 0).all()
    assert result.density.mean().item() == pytest.approx(0.4, abs=2e-3)
    assert 0.39 < result.volume <= 0.4
    start = th.initial_density(n, 0.4, "random", "reflect3", seed)
    start[pipe], start[channel] = 1, 0
    unoptimized = th.homogenize(th.binarize(start, 0.4, "reflect3"), symmetry="reflect3")
    assert th.bulk_modulus(unoptimized) < 0.11 < th.bulk_modulus(result.C)


@pytest.mark.parametrize("seed", range(3))
def test_a_minimum_feature_size_leaves_nothing_thinner(seed, device):
    def thin_share(solid):
        """The share of the solid that is over a voxel away from every inscribed ball 5 across."""
        tiled = solid.cpu().repeat(3, 3, 3).numpy()
        centres = ndimage.distance_transform_edt(tiled) > 2
        far = ndimage.distance_transform_edt(~centres) > 3.5
        return (tiled & far)[24:48, 24:48, 24:48].sum() / solid.sum().item()

    options = {"resolution": 24, "start": "plates100", "starts": None, "max_iterations": 70}
    options["seed"] = seed
    result = design(min_feature=5, device=device, **options)
    assert result.feasible
    assert 0.39 < result.volume <= 0.4
    assert thin_share(result.solid) < 0.02 < 0.2 < thin_share(design(**options).solid)
    assert thin_share(cells.binary_start("plates100", 24, 0.4, seed=seed)) > 0.2


@pytest.mark.parametrize("seed", range(3))
def test_ramp_reaches_the_stiffness_that_simp_does(seed):
    options = {"start": "plates100", "starts": None, "max_iterations": 30, "seed": seed}
    ramped, usual = design(interpolation="ramp", **options), design(**options)
    assert ramped.history[0] != usual.history[0]
    assert th.bulk_modulus(ramped.C) == pytest.approx(th.bulk_modulus(usual.C).item(), rel=0.03)
    start = stiffness_of_plates(seed)
    assert th.bulk_modulus(start) < 0.156 < th.bulk_modulus(ramped.C)


def test_a_design_nears_the_bound_on_conductivity_and_reports_its_own_tensors(device):
    options = {"start": "P", "starts": None, "max_iterations": 30, "device": device}
    result = design("conductivity", conductivity=50, **options)
    k, bound = result.conductivity.cpu().double(), 50 * 2 * 0.4 / (3 - 0.4)
    start = th.conductivity(cells.binary_start("P", 20, 0.4), 50.0)
    assert start[0, 0] < 0.95 * bound < k[0, 0]
    assert k[0, 0] < 1.03 * bound  # coarse elements may pass the Hashin-Shtrikman bound a little
    assert error(k, th.conductivity(result.solid.cpu().double(), 50.0)) < 1e-4
    assert error(result.C, th.homogenize(result.solid.cpu().double())) < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_a_target_conductivity_is_matched(seed, device):
    target = torch.tensor([0.1, 0.2, 0.3]).diag()
    result = design(target=target, symmetry="reflect3", volume=0.6, seed=seed, device=device)
    assert result.feasible
    start = th.conductivity(cells.binary_start("random", 20, result.volume, "reflect3", seed))
    assert (start - target).abs().max() > 0.008
    torch.testing.assert_close(result.conductivity.cpu(), target, rtol=0, atol=0.008)


@pytest.mark.parametrize("symmetry", ["reflect6", "reflect3"])
def test_both_physics_share_one_gradient(symmetry):
    def objective(C, k, step):
        return k[0, 0] / C[2, 2] - 3 * C[3, 3]

    seen, loop = [], {"recipe": "paper", "starts": None, "filtering": "density", "radius": 1}
    options = {"tol": None, "dtype": torch.float64, "callback": seen.append, "max_iterations": 1}
    design(objective, resolution=7, symmetry=symmetry, physics="both", **loop, **options)
    rho = seen[0].density().requires_grad_()
    loss = objective(th.homogenize(th.simp(rho)), th.conductivity(th.simp(rho)), 0)
    assert seen[0].objective == pytest.approx(loss.item())
    expected = th.symmetrize(torch.autograd.grad(loss, rho)[0], symmetry)
    torch.testing.assert_close(seen[0].sensitivity(), expected, rtol=1e-4, atol=1e-8)


ONES = torch.ones(20, 20, 20)
BAD = {
    "keep_solid fills 1 ": {"keep_solid": ONES},
    "share 8000 voxels": {"keep_solid": ONES, "keep_void": ONES, "volume": 1},
    "no voxel to design": {"keep_void": ONES},
    "make them equal": {"keep_void": ONES[:4]},
    "must hold booleans": {"keep_void": ONES / 2},
    "keep_void does not have the promised": {"keep_void": ONES.tril()},
    "use symmetry='reflect3'": {"target": torch.arange(1.0, 7).diag()},
    "no negative eigenvalue": {"target": -torch.eye(6)},
    "6 x 6": {"target": torch.eye(4)},
    "needs physics='elasticity'": {"physics": "conduction"},
    "give one of the two": {"objective": "shear", "target": torch.eye(6)},
    r"constraints\[0\] is nan at step 0": {"constraints": lambda C: (-C[0, 0]).log()},
    "at least 2": {"min_feature": 0.1},
    "leave out radius": {"min_feature": 3, "radius": 2},
    "starts has no meaning in the paper": {"recipe": "paper"},
    "damping has no meaning in the staged": {"damping": 0.3},
    "cannot go with this start": {"start": "P", "starts": 3},
    "recipe must be": {"recipe": "best"},
}


@pytest.mark.parametrize("message", BAD)
def test_bad_or_conflicting_arguments_raise(message):
    with pytest.raises(ValueError, match=message):
        design(**BAD[message])


def test_a_constraint_that_returns_a_boolean_is_refused():
    with pytest.raises(TypeError, match="value - limit"):
        design(constraints=lambda C: C[0, 0] <= 1)

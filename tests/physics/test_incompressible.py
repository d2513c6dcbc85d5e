"""Rubbers and pore fluids: no volumetric locking, in every law."""

import numpy as np
import pytest
import torch

import torch_homo as th

from support import assembled, cells
from support.phase_cases import assert_same, leaf, random_definite, results, weights_for

RUBBER = th.Isotropic(2 * 1.4999, 0.4999)  # its shear modulus is 1
DILATATION = torch.block_diag(torch.ones(3, 3), torch.zeros(3, 3)).double()


def excess_of(matrices):
    """The Reuss bulk modulus beyond 9.001 + 2/3 times the Voigt shear modulus."""
    bulk = 1 / matrices.inverse()[:, :3, :3].sum((1, 2))
    normal, shear = (each.sum(1) for each in matrices.diagonal(0, 1, 2).split(3, 1))
    mu = (3 * normal - matrices[:, :3, :3].sum((1, 2)) + 6 * shear) / 30
    return (bulk - (9.001 + 2 / 3) * mu).clamp(min=0)


def shear_moduli(C):
    return np.array([(C[0, 0] - C[0, 1]).item() / 2, C[5, 5].item()])


def balls(n, volume):
    squares = sum((t - 0.5) ** 2 for t in cells.centres(n))
    return torch.from_numpy(squares <= np.quantile(squares, volume) + 1e-12)


def two_phases(second):
    return torch.stack([~second, second])


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kind", ["one", "isotropic", "anisotropic"])
def test_value_and_gradients_match_the_assembled_matrix(kind, backend, device, monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_BACKEND", backend)
    ratios = [0.4999] if kind == "one" else [0.4999, 0.3, 0.47, 0.49]
    constants = leaf([(2.0 + p, nu) for p, nu in enumerate(ratios)])
    materials = [th.Isotropic(*pair) for pair in constants]
    if kind == "anisotropic":
        constants = leaf(random_definite(6) + 900 * DILATATION)
        materials = [th.Anisotropic(constants), th.Isotropic(3, 0.48)]
    weights, size = weights_for(len(materials), (3, 4, 3)), (1, 2, 1.5)
    C = th.homogenize(weights.to(device), materials, cell_size=size)
    matrices = torch.stack([each.matrix() for each in materials])
    exact = assembled.phases(weights, matrices, cell_size=size, excess=excess_of(matrices))[0]
    shear = torch.eye(6) - DILATATION / 3  # without it, the bulk modulus would hide all else
    for factors in (None, shear):
        assert_same(*(results(each, weights, constants, factors=factors) for each in (C, exact)))
    np.testing.assert_allclose(shear_moduli(C), shear_moduli(exact), rtol=1e-7)


def test_up_to_a_ratio_of_045_the_element_is_fully_integrated_and_beyond_it_nothing_jumps():
    scale = torch.rand(4, 3, 5, dtype=torch.float64) + 0.05
    exact = assembled.solve(scale, poisson=0.45)[0]
    np.testing.assert_allclose(th.homogenize(scale, th.Isotropic(1, 0.45)), exact, atol=1e-7)
    np.testing.assert_allclose(th.homogenize(scale, th.Isotropic(1, 0.45001)), exact, atol=1e-3)


@pytest.mark.parametrize(
    ("n", "tolerance"), [(32, 0.22), pytest.param(128, 0.05, marks=pytest.mark.slow)]
)
def test_rigid_spheres_in_rubber_approach_nunan_and_keller(n, tolerance, device):
    cell = th.Homogenizer([RUBBER, th.Isotropic(1e6)], symmetry="reflect6")
    C = cell(two_phases(balls(n, 0.2)).to(device))
    np.testing.assert_allclose(shear_moduli(C), [2.0666, 1.49665], rtol=tolerance)
    assert cell.report.iterations < 400


@pytest.mark.parametrize("second", [None, th.Isotropic(30, 0.499), th.Isotropic(300, 0.3)])
def test_the_default_accuracy_holds_for_the_shear_moduli_beside_a_huge_bulk_modulus(second):
    weights, cell = two_phases(balls(16, 0.3)), th.Homogenizer([RUBBER, second])
    tight = th.homogenize(weights.double(), cell.material, symmetry="reflect6")
    np.testing.assert_allclose(shear_moduli(cell(weights)), shear_moduli(tight), rtol=4e-4)
    assert cell.report.iterations < 150


def test_a_soft_rubber_lattice_is_as_accurate_as_a_stiff_one_and_loose_pieces_give_zero():
    solid = cells.bent_struts(24, 0.06)
    tight = th.homogenize(solid.double(), RUBBER, solver=th.Solver(accuracy=1e-7))
    assert tight[0, 0] < 1e-4 * RUBBER.bulk * solid.float().mean()
    np.testing.assert_allclose(th.homogenize(solid, RUBBER).diag(), tight.diag(), rtol=2e-4)
    assert not th.homogenize(balls(12, 0.2), RUBBER).any()


def test_a_mostly_void_rubber_is_the_same_packed_as_on_the_grid():
    solid = cells.strut_grid(48, 0.06)
    packed, grid = (
        th.Homogenizer(RUBBER),
        th.Homogenizer(RUBBER, solver=th.Solver(offload="solutions")),
    )
    np.testing.assert_allclose(packed(solid).diag(), grid(solid).diag(), rtol=3e-4)
    assert packed.report.levels != grid.report.levels


@pytest.mark.parametrize("symmetry", [None, "reflect6"])
def test_a_fluid_in_one_pore_follows_gassmann(symmetry, device):
    pores, rock, fluid = ~cells.strut_grid(16, 0.3), th.Isotropic(95, 0.1), leaf(2.2)
    weights = two_phases(pores).double().to(device)
    wet = th.homogenize(weights, [rock, th.Fluid(fluid)], symmetry=symmetry).cpu()
    dry, porosity = th.homogenize(weights[0].cpu(), rock), pores.double().mean()
    biot = 1 - th.bulk_modulus(dry) / rock.bulk
    exact = dry + DILATATION * biot**2 / (porosity / fluid + (biot - porosity) / rock.bulk)
    (C, slope), (exact, its) = (results(each, fluid, factors=DILATATION) for each in (wet, exact))
    assert_same([C[:3], slope], [exact[:3], its])
    np.testing.assert_allclose(C[5, 5], exact[5, 5], rtol=2e-4)  # the elements lock a little


def test_a_fluid_beside_an_anisotropic_solid_matches_the_assembled_matrix():
    weights = two_phases(torch.rand(4, 3, 4) < 0.3).double()
    materials = [th.Anisotropic(random_definite(6)), th.Fluid(0.7)]
    matrices, excess = torch.stack([each.matrix() for each in materials]), leaf([0, 0.7])
    exact = assembled.phases(weights, matrices, excess=excess)[0].detach()
    assert_same([th.homogenize(weights, materials)], [exact])


def test_a_suspension_has_woods_bulk_modulus_and_no_shear_stiffness():
    grains = balls(12, 0.25)
    cell = th.Homogenizer([th.Fluid(2.2), th.Isotropic(90, 0.1)])
    C, share = cell(two_phases(grains)), grains.float().mean()
    np.testing.assert_allclose(1 / th.bulk_modulus(C), (1 - share) / 2.2 + share / 37.5, rtol=1e-4)
    assert C[5, 5] == 0
    assert "zero stiffness in yz, xz, xy" in cell.report.notes[0]
    assert th.homogenize(torch.ones(2, 2, 2), th.Fluid(3)).equal(3 * DILATATION.float())


def test_rubber_expands_by_levins_formula():
    weights, solid = two_phases(balls(12, 0.3)).double(), th.Isotropic(200, 0.3)
    C, alpha = th.ThermoelasticHomogenizer([RUBBER, solid], [5.0, 1.0], symmetry="reflect6")(
        weights
    )
    share = (1 / th.bulk_modulus(C) - 1 / solid.bulk) / (1 / RUBBER.bulk - 1 / solid.bulk)
    np.testing.assert_allclose(alpha, (1 + 4 * share) * torch.eye(3), rtol=1e-6)


def test_bad_fluids_are_refused():
    with pytest.raises(ValueError, match=r"bulk .* must be positive"):
        th.Fluid(0)
    with pytest.raises(ValueError, match=r"0\.4999 for a rubber, or Fluid\(bulk\)"):
        th.Isotropic(1, 0.5)

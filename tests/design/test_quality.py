"""How good the designs of `optimize` are.

Each test of quality also solves the unoptimized start, binarized at the same volume, and asserts
that it fails the threshold. An optimizer that did nothing could therefore pass none of them. Every
seed of a range must pass, and the thresholds leave a margin for another CPU's rounding.
"""

import itertools
import json

import pytest
import torch
from scipy import ndimage

import torch_homo as th

from support import cells
from support.references import error

MODULI = {"bulk": th.bulk_modulus, "shear": th.shear_modulus}
#: The starts that the staged recipe tries by default, with the first of its random ones.
STAGED_STARTS = ("random", *cells.PLATES)


def design(objective, **options):
    return th.optimize(objective, progress=False, **options)


def stiffness_of_starts(kinds, shape, volume, seed, symmetry="reflect6", **options):
    """C of each kind of start, binarized without any optimization: ``[kind, 6, 6]``."""
    solids = [cells.binary_start(kind, shape, volume, symmetry, seed, **options) for kind in kinds]
    return th.homogenize(torch.stack(solids), symmetry=symmetry)


def count_edge_contacts(solid):
    """The number of 2 x 2 squares of voxels in which two solid voxels share only an edge."""
    total = 0
    for dims in itertools.combinations(range(3), 2):
        across, along, far = (solid.roll(by, dims) for by in ((1, 0), (0, 1), (1, 1)))
        total += ((solid == far) & (across == along) & (solid != across)).sum()
    return total


def check_valid(result, volume):
    """The design is one piece within the volume, has no edge contacts, and reports its own C."""
    solid = result.solid.cpu()
    assert result.feasible
    assert result.volume <= volume
    assert th.connectivity(solid).connected
    assert count_edge_contacts(solid) == 0
    assert error(result.C, th.homogenize(solid.double())) < 1e-4


# The staged recipe


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("objective", "threshold"), [("bulk", 0.1111), ("shear", 0.0768)])
def test_a_coarse_design_beats_its_starts_and_the_paper(objective, threshold, seed, device):
    """At twice this resolution, the paper reports 0.1111 for bulk and 0.0653 for shear."""
    modulus = MODULI[objective]
    result = design(objective, resolution=32, starts=1, seed=seed, device=device)
    starts = stiffness_of_starts(STAGED_STARTS, 32, 0.3, seed)
    assert modulus(starts).max() < threshold < modulus(result.C)
    assert th.bulk_modulus(result.C) < th.hashin_shtrikman_bulk(0.3)
    check_valid(result, 0.3)
    assert result.converged
    assert ndimage.label(result.solid.cpu())[1] == 1
    assert result.history[-1] == pytest.approx(-modulus(result.C).item(), rel=2e-4)
    binary_stage = [step.objective for step in result.steps if step.stage == "binary"]
    assert binary_stage == sorted(binary_stage, reverse=True)
    assert json.loads(json.dumps(result.settings)) == result.settings


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("objective", "threshold"), [("bulk", 0.1143), ("shear", 0.0795)])
def test_the_default_stiff_designs_beat_their_starts(objective, threshold, seed):
    """The best plates reach 0.1135 and 0.0775 unoptimized, and the designs 0.1150 and 0.0815."""
    modulus = MODULI[objective]
    result = design(objective, seed=seed)
    starts = stiffness_of_starts(STAGED_STARTS, 64, 0.3, seed)
    assert modulus(starts).max() < threshold < modulus(result.C)
    check_valid(result, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("resolution", "volume", "options", "threshold", "seed"),
    [
        *((64, 0.2, {}, -0.7, seed) for seed in range(2)),
        *((32, 0.25, {"starts": 4, "max_iterations": 80}, -0.5, seed) for seed in range(3)),
    ],
)
def test_an_auxetic_design_is_one_piece_with_some_stiffness(
    resolution, volume, options, threshold, seed, device
):
    result = design(
        "poisson", resolution=resolution, volume=volume, seed=seed, device=device, **options
    )
    starts = stiffness_of_starts(STAGED_STARTS, resolution, volume, seed)
    assert not (th.poisson_ratio(starts) < threshold).any()  # NaN if a start does not span
    assert th.poisson_ratio(result.C) < threshold
    assert th.young_modulus(result.C, [1, 0, 0]) > 1e-3
    check_valid(result, volume)


def design_from_one_random_start(shape, symmetry, **options):
    settings = {"starts": 1, "start": "random", "max_iterations": 45, "volume": 0.5}
    result = design("bulk", resolution=shape, symmetry=symmetry, **settings, **options)
    check_valid(result, 0.5)
    assert torch.equal(th.symmetrize(result.solid, symmetry), result.solid.float())
    return result


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("symmetry", "shape"), [(None, (16, 15, 14)), ("reflect3", (45, 19, 18)), ("rotate3", 17)]
)
def test_any_symmetry_and_shape_gains_over_a_random_start(symmetry, shape, seed, device):
    result = design_from_one_random_start(shape, symmetry, periods=2, seed=seed, device=device)
    start = stiffness_of_starts(["random"], shape, 0.5, seed, symmetry, periods=2)
    threshold = 0.73 * th.hashin_shtrikman_bulk(0.5)
    assert th.bulk_modulus(start).item() < threshold < th.bulk_modulus(result.C)


@pytest.mark.parametrize(
    ("symmetry", "shape"), [(None, (10, 9, 8)), ("reflect3", (45, 9, 8)), ("rotate3", 11)]
)
def test_a_start_of_voxel_noise_becomes_a_valid_cell(symmetry, shape, device):
    """This tests the repair of a design, not its quality.

    Ten periods on so few voxels are noise. Binarized, that noise is full of edge contacts, which
    the elements make too stiff, so the start is no fair baseline. The last line only checks that
    removing the contacts leaves a cell that carries load.
    """
    result = design_from_one_random_start(shape, symmetry, device=device)
    assert count_edge_contacts(cells.binary_start("random", shape, 0.5, symmetry)) > 0
    assert th.bulk_modulus(result.C) > 0.5 * th.hashin_shtrikman_bulk(0.5)


# The paper's recipe


@pytest.mark.parametrize("seed", range(3))
def test_the_papers_recipe_designs_for_bulk_modulus(seed, device):
    result = design("bulk", recipe="paper", seed=seed, device=device)
    start = stiffness_of_starts(["random"], 64, 0.3, seed)
    assert th.bulk_modulus(start).item() < 0.105 < th.bulk_modulus(result.C)
    assert th.bulk_modulus(result.C) < th.hashin_shtrikman_bulk(0.3)


@pytest.mark.parametrize("seed", range(5))
def test_the_papers_recipe_designs_for_shear_modulus(seed, device):
    result = design("shear", recipe="paper", resolution=48, seed=seed, device=device)
    start = stiffness_of_starts(["random"], 48, 0.3, seed)
    assert th.shear_modulus(start).item() < 0.06 < th.shear_modulus(result.C)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("objective", "volume", "threshold"), [("poisson", 0.1, -0.3), ("poisson-relaxed", 0.2, -0.2)]
)
def test_the_papers_recipe_designs_auxetic_cells(objective, volume, threshold, seed, device):
    """The objective "poisson" is tested at volume 0.1, where it succeeds from every start tried.

    At volume 0.2, about half of all random starts lead it to a stiff local optimum whose Poisson's
    ratio is +0.08.
    """
    options = {"volume": volume, "max_iterations": 120, "seed": seed, "device": device}
    result = design(objective, recipe="paper", **options)
    start = stiffness_of_starts(["random"], 64, volume, seed)
    assert not th.poisson_ratio(start).item() < threshold  # NaN if the start does not span
    assert th.poisson_ratio(result.C) < threshold

"""``TPMS`` and ``StrutLattice``, against closed forms and finite differences."""

import itertools
import math

import pytest
import torch

import torch_homo as th
from torch_homo.geometry.shapes import LATTICES, TPMS, StrutLattice


def centres(n):
    return torch.cartesian_prod(*[(torch.arange(n, dtype=torch.float64) + 0.5) / n] * 3)


@pytest.mark.parametrize("surface", ["P", "G", "D"])
def test_a_balanced_surface_halves_the_cell(surface, device):
    density = TPMS(surface, thickness=None).to(device)(12)
    assert density.mean().item() == pytest.approx(0.5, abs=1e-5)


def test_without_a_thickness_the_solid_is_the_side_below_the_level():
    function = (2 * math.pi * centres(10)).cos().sum(1)
    solid = TPMS("p", thickness=None, level=-0.4)(10) > 0.5
    assert torch.equal(solid.flatten(), function < -0.4)


@pytest.mark.parametrize(("surface", "area"), [("P", 2.3451), ("G", 3.0915), ("D", 3.8377)])
def test_a_thin_wall_has_the_volume_of_the_minimal_surface(surface, area):
    volume = TPMS(surface, thickness=0.04, blur=0.5)(37).mean().item()
    assert volume == pytest.approx(0.04 * area, rel=0.025)


def test_the_cubic_lattice_is_three_crossed_cylinders():
    r, lattice = 0.2, StrutLattice("cubic", 0.2, symmetry="reflect6", blur=1.5)
    volume = lattice(64).mean()
    volume.backward()
    assert volume.item() == pytest.approx(3 * math.pi * r**2 - 8 * 2**0.5 * r**3, rel=3e-3)
    assert lattice.radii.grad.item() == pytest.approx(
        6 * math.pi * r - 24 * 2**0.5 * r**2, rel=0.01
    )


@pytest.mark.parametrize(
    ("name", "count", "length"),
    [("cubic", 3, 1), ("bcc", 8, 0.75**0.5), ("octet", 24, 0.5**0.5), ("kelvin", 24, 0.125**0.5)],
)
def test_each_lattice_has_its_struts(name, count, length):
    """At this radius, the overlap at the nodes removes about a tenth of the cylinders' volume."""
    volume = (StrutLattice(name, 0.025, symmetry="reflect6").depth(97) > 0).float().mean()
    assert 0.82 < volume / (count * length * math.pi * 0.025**2) < 1.15


def test_depth_is_the_distance_to_the_nearest_periodic_image():
    ends, radii = torch.rand(3, 2, 3, dtype=torch.float64) * 1.6 - 0.3, [0.05, 0.1, 0.07]
    depths = []
    for (a, b), radius in zip(ends, radii, strict=True):
        moves = torch.tensor(list(itertools.product(range(-2, 3), repeat=3)))
        offsets = centres(6)[:, None] + moves - a
        along = (offsets @ (b - a) / (b - a).square().sum()).clamp(0, 1)
        depths.append(radius - (offsets - along[..., None] * (b - a)).norm(dim=-1).amin(1))
    expected = torch.stack(depths).amax(0).clamp(min=-0.27).float()
    torch.testing.assert_close(
        StrutLattice(ends, radii).depth(6).flatten().clamp(min=-0.27), expected
    )


@pytest.mark.parametrize("symmetry", ["reflect3", "reflect6", "rotate3"])
def test_a_lattice_with_shifted_nodes_is_symmetric_at_every_voxel(symmetry):
    struts = [[(0.1, 0.2, 0.4), (0.5, 0.5, 0.2)], [(0.5, 0.5, 0.8), (0, 0, 0)]]
    lattice = StrutLattice(struts, symmetry=symmetry)
    lattice.shifts.data.normal_(std=0.03)
    depth = lattice.depth(9).clamp(min=-0.3)
    lattice.symmetry = None  # evaluate every voxel
    torch.testing.assert_close(lattice.depth(9).clamp(min=-0.3), depth)


def test_nodes_stay_joined_and_on_their_mirrors():
    lattice = StrutLattice(
        [[(0.2, 0.3, 0.5), (1.2, 0.3, 0.5)], [(0.8, 0.3, 0.5), (0, 0, 0)]], symmetry="reflect3"
    )
    assert lattice.shifts.shape == (2, 3)
    lattice.shifts.data[:] = torch.tensor([0.01, 0.02, 0.03])
    expected = [[(0.21, 0.32, 0.5), (1.21, 0.32, 0.5)], [(0.79, 0.32, 0.5), (0, 0, 0)]]
    torch.testing.assert_close(lattice.ends, torch.tensor(expected))


def test_symmetry_changes_only_the_cost():
    for make in (lambda **k: TPMS("IWP", **k), lambda **k: StrutLattice(list(LATTICES), **k)):
        depth = make(symmetry="reflect6").depth(9)
        assert torch.equal(depth, th.symmetrize(depth, "reflect6"))
        torch.testing.assert_close(make(symmetry="reflect6")(9), make()(9))


@pytest.mark.parametrize("volume", [None, 0.3])
@pytest.mark.parametrize(
    "make",
    [
        lambda: TPMS({"G": 1, "P": 0.3}, level=0.1, thickness=0.2),
        lambda: TPMS({"D": 1, "IWP": 0.3}, thickness=None),
        lambda: StrutLattice(torch.rand(2, 2, 3), [0.1, 0.15], symmetry="reflect3"),
    ],
)
def test_gradients_match_finite_differences(make, volume):
    shape = make().double()
    names, values = zip(*shape.named_parameters(), strict=True)

    def density(*parameters):
        return torch.func.functional_call(
            shape, dict(zip(names, parameters, strict=True)), (5, volume)
        )

    assert torch.autograd.gradcheck(density, values, fast_mode=True)


def test_a_given_volume_thickens_every_strut_equally():
    lattice = StrutLattice(["cubic", "bcc"], [0.1, 0.05]).double()
    density = lattice(8, volume=0.4)
    assert density.mean().item() == pytest.approx(0.4)
    lattice.radii.data += (density.logit() / 32 - lattice.depth(8)).mean().detach()
    torch.testing.assert_close(lattice(8), density)


def test_gradients_are_finite_on_an_axis_and_where_the_function_is_flat():
    for shape in (StrutLattice("bcc"), TPMS("P"), StrutLattice([[(0.5, 0.5, 0.5)] * 2])):
        shape(5).square().sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in shape.parameters())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TPMS("Q"), "one of P, G, D, IWP"),
        (lambda: TPMS({"P": 0}), "other than 0"),
        (lambda: TPMS({"P": 1, "G": 1}, symmetry="rotate3"), "'G' does not have the symmetry"),
        (lambda: TPMS("D", symmetry="reflect3"), "'D' does not have the symmetry"),
        (lambda: TPMS(thickness=0), "thickness must be positive"),
        (lambda: StrutLattice("honeycomb"), "one of cubic, bcc"),
        (lambda: StrutLattice([(0, 0, 0), (1, 1, 1)]), r"\[strut, 2, 3\]"),
        (lambda: StrutLattice([[(0, 0, 0), (64, 0, 0)]]), "fractions of the cell"),
        (lambda: StrutLattice("octet", [0.1] * 3), "one number or 2"),
        (lambda: StrutLattice("bcc", -0.1), "radius must be positive"),
    ],
)
def test_the_error_names_an_invalid_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()

"""A design's check as the smooth solid that is exported."""

import pytest
import torch

import torch_homo as th
from torch_homo.design._driver import smooth_check

from support import cells

pytestmark = pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")


def fixed(solid, **options):
    """The design that is this solid: all is held but some void, and no volume is left for that."""
    void = ~solid & (th.density_filter(solid.float(), 2) > 1e-6)
    held = {"keep_solid": solid, "keep_void": void, "volume": solid.double().mean().item()}
    return th.optimize(resolution=solid.shape, max_iterations=2, progress=False, **held, **options)


@pytest.mark.parametrize(("n", "symmetry"), [(16, "reflect6"), (15, "reflect3"), (16, None)])
def test_the_check_is_that_of_the_exported_mesh_on_finer_voxels(n, symmetry, tmp_path):
    design = fixed(~cells.ball(n, 0.6), symmetry=symmetry, physics="both")
    th.save_mesh(tmp_path / "design.stl", design.solid, smooth=True)
    fine = th.voxelize(tmp_path / "design.stl", 3 * n)
    torch.testing.assert_close(design.smooth_C, th.homogenize(fine), rtol=0.03, atol=1e-3)
    torch.testing.assert_close(
        design.smooth_conductivity, th.conductivity(fine), rtol=0.02, atol=1e-3
    )


def test_members_of_a_voxel_or_two_get_a_note_and_thick_ones_none():
    (note,) = (n for n in fixed(cells.strut_grid(12, 0.1)).notes if "coarse" not in n)
    assert note.startswith("the smooth surface has")
    assert "shear modulus" in note
    (note,) = fixed(~cells.ball(24, 0.4)).notes
    assert "1 closed cavity" in note


def test_a_design_that_cannot_be_checked_says_so(monkeypatch):
    monkeypatch.setattr(smooth_check, "_MOST_VOXELS", {2: 100})
    design = fixed(~cells.ball(8, 0.4))
    assert design.smooth_C is None
    assert "not checked: the design is too large" in design.notes[-1]


def test_corner_contacts_that_carry_the_load_get_a_note():
    x, y, z = torch.meshgrid([(torch.arange(8) - 3.5).abs()] * 3, indexing="ij")
    design = fixed(
        (x > 2) & (y > 2) & (z > 2) | (x < 2) & (y < 2) & (z < 2), recipe="paper", start="P"
    )
    assert any("rests on contacts at a bare edge or corner" in note for note in design.notes)


def test_finalists_are_ranked_by_their_smooth_solids(monkeypatch):
    seen, check = [], smooth_check.checked

    def favouring_the_last(domain, solid):
        seen.append(domain.cell.whole(solid))
        return check(domain, solid).map(lambda C: C * 10 ** len(seen))

    monkeypatch.setattr(smooth_check, "checked", favouring_the_last)
    design = th.optimize(resolution=12, volume=0.5, starts=2, max_iterations=40, progress=False)
    assert len(seen) == 3
    assert not seen[0].equal(seen[2])
    assert design.solid.equal(seen[2])


@pytest.mark.slow
def test_tiny_cavities_do_not_win_in_a_nearly_incompressible_solid():
    design = th.optimize(resolution=32, material=th.Isotropic(1, 0.45), progress=False)
    assert th.connectivity(design.solid).cavities < 20
    assert th.bulk_modulus(design.smooth_C) > 0.97 * th.bulk_modulus(design.C)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["bulk", "shear", "poisson"])
def test_a_default_design_read_back_from_its_mesh_has_its_value(objective, tmp_path):
    design = th.optimize(objective, progress=False)
    th.save_mesh(tmp_path / "design.stl", design.solid, smooth=True)
    C = th.homogenize_shape(
        tmp_path / "design.stl", error=0.1 if objective == "poisson" else 0.01
    ).C
    value = {"bulk": th.bulk_modulus, "shear": th.shear_modulus, "poisson": th.poisson_ratio}[
        objective
    ]
    tolerance = {"abs": 0.02} if objective == "poisson" else {"rel": 0.03}
    for reported in (design.C, design.smooth_C):
        assert value(C).item() == pytest.approx(value(reported).item(), **tolerance)

"""``CoordinateNetwork``, and what it shares with the shapes as a torch module."""

import copy
import io
import math

import pytest
import torch

import torch_homo as th
from torch_homo.design.parametrizations.networks import CoordinateNetwork, roughness
from torch_homo.geometry.shapes import TPMS, StrutLattice
from torch_homo.geometry.volume import exact_volume

SYMMETRIES = [None, "reflect3", "reflect6", "rotate3"]


def small(symmetry="reflect6", **options):
    return CoordinateNetwork(symmetry, **{"waves": 16, "width": 16, **options})


@pytest.mark.parametrize("symmetry", SYMMETRIES)
@pytest.mark.parametrize("n", [9, 10])
def test_the_symmetry_is_exact_and_no_higher_than_asked(symmetry, n, device):
    logits = small(symmetry).to(device)(n)
    assert torch.equal(logits, th.symmetrize(logits, symmetry))
    if symmetry != "reflect6":
        assert (logits - th.symmetrize(logits, "reflect6")).abs().max() > 1e-3


@pytest.mark.parametrize("symmetry", SYMMETRIES[1:])
def test_the_function_itself_is_symmetric_so_it_has_no_seams(symmetry):
    network = small(symmetry).double()
    everywhere = copy.deepcopy(network)
    everywhere.symmetry, everywhere._features = None, network._features
    torch.testing.assert_close(everywhere(9), network(9))


@pytest.mark.parametrize("symmetry", SYMMETRIES)
def test_every_grid_samples_the_same_function(symmetry):
    """On a grid three times as fine, every third voxel has the centre of a coarse voxel."""
    network = small(symmetry)
    shape = (5, 5, 5) if symmetry in ("reflect6", "rotate3") else (4, 1, 7)
    torch.testing.assert_close(network([3 * n for n in shape])[1::3, 1::3, 1::3], network(shape))


def test_a_grid_too_large_to_cache_gives_the_same_values(monkeypatch):
    expected = small()(8)
    monkeypatch.setattr("torch_homo.geometry._implicit._MAX_CACHED_POINTS", 0)
    monkeypatch.setattr("torch_homo.geometry._implicit._CHUNK", 7)
    torch.testing.assert_close(small()(8), expected)


def test_the_field_is_smooth_across_the_faces():
    line = small(None)((256, 1, 1)).flatten()
    bends = (line.roll(1) - 2 * line + line.roll(-1)).abs()
    assert bends[[0, -1]].max() <= 1.01 * bends[1:-1].max()


def test_the_weights_depend_only_on_the_seed():
    state = torch.get_rng_state()
    first, again, other = (small(conditions=1, seed=seed)(4, [1]) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again)
    assert not torch.allclose(first, other)


def test_each_condition_gives_its_own_cell():
    network, conditions = small(conditions=2), torch.randn(3, 1, 2)
    cells = network(6, conditions)
    assert cells.shape == (3, 1, 6, 6, 6)
    torch.testing.assert_close(cells[2, 0], network(6, conditions[2, 0].tolist()))
    assert not torch.allclose(cells[0], cells[1])


def test_fit_learns_a_density_for_each_condition():
    starts = torch.stack([th.initial_density(10, 0.3, kind, "reflect6") for kind in ("P", "IWP")])
    network, conditions = small(conditions=1), [[-1], [1]]
    misfit = network.fit(starts, conditions, steps=80, lr=0.03)
    left = network(10, conditions).sigmoid() - starts
    assert misfit == pytest.approx(left.square().mean().sqrt().item())
    assert misfit < 0.3 * starts.std()


def test_roughness_counts_periods():
    t = 2 * math.pi * torch.arange(200) / 200
    wave = (2 * t[:, None, None] + 3 * t[:, None]).sin().expand(-1, -1, 2)
    found = roughness(torch.stack([wave, 5 + 9 * wave, 0.1 + 0 * wave]))
    assert found.tolist() == pytest.approx([13, 13, 0], rel=1e-3)


MODULES = {
    "network": small,
    "surface": lambda: TPMS({"P": 1, "IWP": 0.3}, symmetry="reflect6"),
    "lattice": lambda: StrutLattice("kelvin", symmetry="reflect3"),
}


@pytest.fixture(params=MODULES)
def make(request):
    return MODULES[request.param]


def test_a_trained_module_is_copied_moved_and_saved(make):
    module, loaded, file = make(), make(), io.BytesIO()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.02 * torch.randn_like(parameter)
    expected = module(6)
    assert not torch.allclose(loaded(6), expected)
    torch.save(module.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert torch.equal(loaded(6), expected)
    assert torch.equal(copy.deepcopy(module)(6), expected)
    torch.testing.assert_close(module.double()(6), expected.double(), atol=1e-5, rtol=0)


def test_a_module_trains_after_inference_and_transforms(make):
    def loss(parameters):
        return torch.func.functional_call(module, parameters, 6).square().sum()

    module = make()
    with torch.inference_mode():
        module(6)
    parameters = dict(module.named_parameters())
    expected = torch.autograd.grad(loss(parameters), list(parameters.values()))
    module = make()
    twice = {name: torch.stack([value, value]) for name, value in parameters.items()}
    found = torch.vmap(torch.func.grad(loss))(twice)
    torch.testing.assert_close([g[1] for g in found.values()], expected, atol=1e-4, rtol=1e-4)
    assert torch.equal(module(6), make()(6))


def test_autocast_keeps_the_symmetry_and_the_volume(make):
    with torch.autocast("cpu"):
        density = exact_volume(make()(6), 0.3)
    assert density.mean().item() == pytest.approx(0.3)
    torch.testing.assert_close(density, th.symmetrize(density, "reflect3"))


@pytest.mark.slow
def test_a_module_compiles(make):
    module = make()
    compiled = torch.compile(module, backend="aot_eager")
    for n in (6, 6, 7):
        torch.testing.assert_close(compiled(n), make()(n))


def test_training_through_the_solver_stiffens_the_cell():
    network, cell = small(), th.Homogenizer(symmetry="reflect6", tol=1e-2)
    optimizer = torch.optim.Adam(network.parameters(), 0.03)
    history = []
    for _ in range(20):
        optimizer.zero_grad()
        bulk = th.bulk_modulus(cell(th.simp(exact_volume(network(12), 0.3, spread=4))))
        bulk.log().neg().backward()
        optimizer.step()
        history.append(bulk.item())
    assert 2 * history[0] < history[-1] < th.hashin_shtrikman_bulk(0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: small("cubic"), "symmetry must be one of"),
        (lambda: small(waves=0), "waves must be at least 1"),
        (lambda: small()((4, 4, 6)), "needs a cubic grid"),
        (lambda: small()(4, [1.0]), "takes no condition"),
        (lambda: small(conditions=1)(4), "none was given"),
        (lambda: small(conditions=1)(4, [1, 2]), r"\[\.\.\., 1\], but its shape is \(2,\)"),
        (lambda: small().fit(torch.full((4, 4, 4), 2.0)), "between 0 and 1"),
        (lambda: small().fit(torch.rand(2, 4, 4, 4)), "one for each row of condition"),
    ],
)
def test_the_error_names_an_invalid_argument(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_grid_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="coarser grid"):
        small()(100_000)

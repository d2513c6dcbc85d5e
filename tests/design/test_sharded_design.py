"""The design loop on several ranks, against one process."""

import json
import warnings

import pytest
import torch

import torch_homo as th
from torch_homo._distributed.slabs import Slabs
from torch_homo.cli import main
from torch_homo.design._ranking import Ranking
from torch_homo.geometry._orbits import Orbits
from torch_homo.geometry._slabs.orbits import orbits_on
from torch_homo.geometry.connectivity import connected_components

from support.ranks import run
from support.references import error

CPU = torch.device("cpu")
CELLS = [(None, (5, 6, 4)), ("reflect3", (9, 4, 5)), ("reflect6", (9,) * 3), ("rotate3", (6,) * 3)]
TIGHT = {"dtype": torch.float64, "tol": 1e-9, "progress": False, "volume": 0.45}
RUNS = {
    "paper": {"resolution": 9, "recipe": "paper", "max_iterations": 3, "periodic_filter": False},
    "staged": {"resolution": (44, 6, 5), "symmetry": "reflect3", "max_iterations": 12, "starts": 1},
    "drained": {"resolution": 12, "start": "plates100", "max_iterations": 8, "drain": 3},
}


def sharded(field, ranks):
    from torch.distributed.device_mesh import DeviceMesh
    from torch.distributed.tensor import Shard, distribute_tensor

    mesh = DeviceMesh.from_group(ranks.group, "cpu")
    return distribute_tensor(field, mesh, [Shard(field.ndim - 3)], src_data_rank=None)


def noise(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def check_maps(ranks, symmetry, shape):
    field, weights, kernel = noise(2, *shape), noise(2, *shape, seed=1), noise(5, 3, 3, seed=2)
    for function in (
        lambda rho: th.simp(th.project(th.density_filter(rho, kernel=kernel))),
        lambda rho: th.ramp(th.sensitivity_filter(rho, 2.5, periodic=False)),
        lambda rho: th.symmetrize(rho, symmetry),
    ):
        results = []
        for rho, factors in (
            (field.clone(), weights),
            (sharded(field, ranks), sharded(weights, ranks)),
        ):
            (mapped := function(rho.requires_grad_())).backward(factors)
            results.append([mapped.detach(), rho.grad])
        torch.testing.assert_close([each.full_tensor() for each in results[1]], results[0])
    solid = th.binarize(sharded(field, ranks), 0.4, symmetry).full_tensor()
    assert torch.equal(solid, th.binarize(field, 0.4, symmetry))


def check_oc(ranks, symmetry, shape):
    results = []
    for group in (None, ranks.group):
        rho = th.initial_density(
            shape, 0.4, "plates110", symmetry, dtype=torch.float64, group=group
        )
        optimizer = th.OC([rho.requires_grad_()], 0.4, symmetry)
        for step in range(2):
            gradient = 0.2 - noise(*shape, seed=step)
            rho.grad = gradient if group is None else sharded(gradient, ranks)
            optimizer.step()
        results.append(rho.detach())
    assert results[1].to_local().numel() < results[0].numel()
    torch.testing.assert_close(results[1].full_tensor(), results[0])


def check_ranking(ranks, symmetry, shape):
    whole, own = Orbits(shape, symmetry, CPU), orbits_on(shape, symmetry, CPU, ranks)
    priority = (noise(len(whole.span)) * 7).round() - 3  # with ties, and both signs
    part = priority[own.span.start : own.span.stop]
    for voxels in (-1, 0, 47, 100, 10**6):
        expected = Ranking(whole, priority, priority != 2).leading(voxels).tolist()
        taken = Ranking(own, part, part != 2).leading(voxels) + own.span.start
        assert taken.tolist() == [index for index in expected if index in own.span]


def check_pieces(ranks, seed):
    mask, slabs = noise(7, 5, 6, seed=seed).numpy() < 0.35, Slabs.deal(7, ranks)
    for mirrored in (False, True):
        tables = [
            sorted(zip(each.sizes, each.spans.tolist(), each.copies, strict=True))
            for each in (
                connected_components(mask, mirrored),
                connected_components(mask[slabs.own], mirrored, slabs),
            )
        ]
        assert tables[0] == tables[1]


def parts(ranks):
    for seed, cell in enumerate(CELLS):
        for check in (check_maps, check_oc, check_ranking):
            check(ranks, *cell)
        check_pieces(ranks, seed)
    rho = sharded(noise(6, 6, 6), ranks).requires_grad_()
    rho.grad = -rho.detach()
    with pytest.raises(ValueError, match="promised symmetry"):
        th.OC([rho], 0.5, "reflect3").step()
    with pytest.raises(TypeError, match="no DTensor"):
        th.MMA([rho])
    with pytest.raises(ValueError, match="same seed, but rank 0 has 0 and rank 1 has 1"):
        th.optimize(resolution=8, seed=ranks.rank, group=ranks.group)
    with pytest.raises(ValueError, match="volume"):
        th.optimize(resolution=8, volume=0.3 + ranks.rank, group=ranks.group)


@pytest.mark.parametrize("size", [4, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 3))])
def test_the_parts_of_a_loop_agree_with_one_process(size):
    run(size, parts)


def design(ranks, options, stop=None):
    def callback(snapshot):
        if snapshot.step == stop:
            raise KeyboardInterrupt

    try:
        result = th.optimize(**options, group=ranks.group, callback=callback)
    except KeyboardInterrupt:
        return None
    assert len(result.solid.to_local()) < len(result.solid)
    fields = result.density.full_tensor(), result.solid.full_tensor()
    return result.history, *fields, result.C, result.volume, result.notes


def check_same(found, expected):
    history, density, solid, C, volume, notes = found
    assert history == pytest.approx(expected.history, rel=1e-6)
    torch.testing.assert_close(density, expected.density, rtol=0, atol=1e-5)
    assert torch.equal(solid, expected.solid)
    assert error(C, expected.C) < 1e-7
    assert (volume, notes) == (expected.volume, expected.notes)


def quietly(ranks, *arguments):
    # Such short runs may not reach the volume.
    with warnings.catch_warnings(action="ignore", category=th.DesignWarning):
        return design(ranks, *arguments)


@pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")
@pytest.mark.parametrize(
    ("name", "stop"), [("paper", 1), pytest.param("staged", 3, marks=pytest.mark.slow)]
)
def test_a_run_that_is_resumed_on_other_ranks_agrees_with_one_process(name, stop, tmp_path):
    options = RUNS[name] | TIGHT
    saving = options | {"checkpoint": tmp_path / "run.npz", "checkpoint_interval": 0}
    run(3, quietly, saving, stop)
    expected = th.optimize(**options)
    for found in run(2, quietly, saving):
        check_same(found, expected)
    assert torch.equal(th.optimize(**saving).solid, expected.solid)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")
@pytest.mark.parametrize("size", [2, 3, 4])
@pytest.mark.parametrize(
    "options",
    [
        {"resolution": 14, "start": "plates110", "max_iterations": 45, "isotropic": True},
        {"resolution": 9, "symmetry": "rotate3", "max_iterations": 8, "min_feature": 3},
        {
            "resolution": (7, 6, 5),
            "symmetry": None,
            "objective": "bulk-conductivity",
            "max_iterations": 6,
        },
        {"resolution": (8, 70, 4), "symmetry": "reflect3", "starts": 1, "max_iterations": 12},
    ],
)
def test_whole_runs_agree_with_one_process(size, options):
    check_same(run(size, quietly, options | TIGHT)[-1], th.optimize(**options, **TIGHT))


def command(ranks, arguments):
    return main(arguments)


def test_the_command_writes_one_result(tmp_path):
    flags = ["optimize", "-reso", "8", "-N", "3", "-logrho", "2", "--recipe", "paper", "--quiet"]
    flags += ["--tol", "1e-5", "--volume", "0.5"]
    assert run(2, command, [*flags, "-o", str(tmp_path / "two")]) == [0, 0]
    assert main([*flags, "-o", str(tmp_path / "one")]) == 0
    one, two = (tmp_path / name for name in ("one", "two"))
    assert [p.name for p in sorted(two.rglob("*"))] == [p.name for p in sorted(one.rglob("*"))]
    assert torch.equal(th.load(two / "design.vdb"), th.load(one / "design.vdb"))
    torch.testing.assert_close(
        *(th.load(f / "log" / "density-0002.vdb") for f in (one, two)), rtol=0, atol=1e-3
    )
    assert (
        len(
            {
                json.dumps(json.loads((f / "settings.json").read_text())["outcome"])
                for f in (one, two)
            }
        )
        == 1
    )

"""The native ops against their plain torch twins."""

import copy
import random

import pytest
import torch
from torch.utils._pytree import tree_map_only

from torch_homo._backend import OP_NAMES, native_ops
from torch_homo._solver.grid import Grid

from support.op_calls import (
    GRIDS,
    LAWS,
    SMALL_GRIDS,
    all_calls,
    assert_equals_twin,
    calls,
    calls_on_a_box,
    grid_id,
)
from support.packed_calls import packed_calls


def sometimes_slow(values, quick):
    return [pytest.param(v, marks=[] if v in quick else [pytest.mark.slow]) for v in values]


@pytest.mark.parametrize("grid", GRIDS, ids=grid_id)
def test_every_op_equals_its_twin(grid, dtype, device):
    for call in calls(grid, dtype, device):
        assert_equals_twin(native_ops(device), *call)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("grid", sometimes_slow(GRIDS, SMALL_GRIDS), ids=grid_id)
def test_every_op_of_a_law_equals_its_twin(grid, law, device):
    dtype = (torch.float32, torch.float64)[GRIDS.index(grid) % 3 == 0]
    for call in calls(grid, dtype, device, cases=(5, 6), law=law):
        assert_equals_twin(native_ops(device), *call)


@pytest.mark.parametrize("law", [None, "lame", "conductor"])
@pytest.mark.parametrize("cases", [(7, 8, 9, 10), (13, 11, 12)])
def test_every_op_equals_its_twin_for_forces_of_any_parity(cases, law, device):
    for call in calls(Grid((4, 3, 5), (1, 2, 1)), torch.float64, device, cases=cases, law=law):
        assert_equals_twin(native_ops(device), *call)


@pytest.mark.parametrize("grid", GRIDS, ids=grid_id)
def test_every_packed_op_equals_its_twin(grid, device):
    number = GRIDS.index(grid)
    cases = [range(6), [0, 5, 1], [3], range(7), range(6, 14), [5, 6], range(4)][number % 7]
    for law in (None, list(LAWS)[number % 3]):
        dtype = (torch.float32, torch.float64)[(number + bool(law)) % 2]
        for call in packed_calls(grid, dtype, device, cases, law):
            assert_equals_twin(native_ops(device), *call)


def test_no_op_goes_untested():
    assert {call[0] for call in all_calls(Grid((5, 5, 2)), torch.float32)} == set(OP_NAMES)


@pytest.mark.parametrize(
    "seed", [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 30))]
)
def test_ops_equal_their_twins_on_random_grids(seed, device):
    pick = random.Random(seed)
    grid = Grid(
        (pick.randint(1, 12), pick.randint(1, 12), pick.randint(1, 70)),
        tuple(pick.randrange(3) for _ in range(3)),
        tuple(pick.choice([1.0, 1.0, 1.3, 2.5]) for _ in range(3)),
    )
    dtype = pick.choice([torch.float32, torch.float64])
    cases = pick.sample(range(7), pick.choice([1, 2, 7]))
    for call in calls(grid, dtype, device, cells=1, cases=cases, law=[None, *LAWS][seed % 4]):
        assert_equals_twin(native_ops(device), *call)


@pytest.mark.parametrize("seed", sometimes_slow(range(32), range(8)))
def test_ops_equal_their_twins_on_many_small_cells(seed, device):
    pick = random.Random(seed)  # the CPU puts one system in each SIMD lane here
    shape = tuple(pick.randint(1, most) for most in (7, 7, 4))
    grid = Grid(
        shape, tuple(pick.randrange(3) for _ in range(3)), (1.0, pick.choice([1, 1.3]), 1.0)
    )
    dtype, cases = pick.choice([torch.float32, torch.float64]), pick.sample(range(14), 5)
    cells, law = pick.randint(8, 40), [None, *LAWS][seed % 4]
    for call in calls(grid, dtype, device, cells=cells, cases=cases, law=law):
        if call[0].endswith(("force", "product", "v_cycle")):
            assert_equals_twin(native_ops(device), *call)


@pytest.mark.parametrize("boundary", [0, 2, pytest.param(1, marks=pytest.mark.slow)])
def test_ops_equal_their_twins_across_tiles(boundary, device):
    grid = Grid((9, 53, 201), (boundary,) * 3)
    for call in calls(grid, torch.float64, device, cells=1, cases=[4]):
        if call[0] == "gauss_seidel":  # this and the rest have no tiles
            break
        assert_equals_twin(native_ops(device), *call)


@pytest.mark.parametrize("law", sometimes_slow(LAWS, []))
def test_phase_ops_equal_their_twins_across_tiles(law, device):
    grid = Grid((9, 53, 201), (2, 0, 1))
    for call in calls(grid, torch.float64, device, cells=1, cases=[4], law=law):
        assert_equals_twin(native_ops(device), *call)


def test_results_do_not_depend_on_the_number_of_threads():
    grid = Grid((37, 20, 24))
    ops, before, results = native_ops(torch.device("cpu")), torch.get_num_threads(), []
    # The inputs are made once: some come from the twins, whose rounding does depend on the threads.
    made = [c for law in (None, "conductor") for c in calls(grid, torch.float32, cells=1, law=law)]
    made += packed_calls(grid, torch.float32)
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append([])
            for name, arguments, outputs in copy.deepcopy(made):
                getattr(ops, name)(*arguments)
                results[-1] += [arguments[index] for index in outputs]
    finally:
        torch.set_num_threads(before)
    for other in results[1:]:
        assert all(torch.equal(a, b) for a, b in zip(results[0], other, strict=True))


@pytest.mark.parametrize("law", sometimes_slow([None, "conductor"], [None]))
def test_opcheck(law, device):
    ops = native_ops(device)
    one_each = {
        name: arguments
        for name, arguments, _ in calls(Grid((3, 4, 5)), torch.float32, device, law=law)
    }
    for name, arguments in one_each.items():
        finite = tree_map_only(torch.Tensor, torch.nan_to_num, arguments)
        report = torch.library.opcheck(getattr(ops, name), tuple(finite))
        assert set(report.values()) == {"SUCCESS"}


#: The arguments whose last dimension may have any length.
ANY_LENGTH = {("correlate", 1), ("factor_solve", 4)}


def test_ops_refuse_tensors_that_do_not_fit(device):
    ops = native_ops(device)
    for name, arguments, _ in all_calls(Grid((5, 6, 7)), torch.float32, device):
        for index, tensor in enumerate(arguments):
            if not isinstance(tensor, torch.Tensor) or (name, index) in ANY_LENGTH:
                continue
            strided = torch.stack([tensor, tensor], -1)[..., 0]
            for wrong in (tensor[..., :-2].contiguous(), tensor.short(), strided):
                with pytest.raises(RuntimeError, match="torch_homo: "):
                    getattr(ops, name)(*arguments[:index], wrong, *arguments[index + 1 :])


@pytest.mark.parametrize("law", [None, *LAWS])
@pytest.mark.parametrize("shape", [(5, 3, 17), (1, 1, 1), (2, 19, 32), (3, 4, 15)])
def test_products_and_energies_on_a_box(shape, law, dtype, device):
    for call in calls_on_a_box(shape, dtype, device, law):
        assert_equals_twin(native_ops(device), *call)

"""Random, valid calls of every op, with outputs filled with NaN to expose entries nobody wrote."""

import math
import random

import torch
from torch.utils._pytree import tree_map_only

from torch_homo._backend import TWINS, stencil
from torch_homo._backend.laws import ANISOTROPIC, CONDUCTOR, LAME
from torch_homo._backend.load_cases import APPLIED
from torch_homo._backend.reference import twins
from torch_homo._core.boundaries import MIRROR, MIRROR_ODD, OPEN, PERIODIC, vector_shape
from torch_homo._solver.grid import Grid
from torch_homo._solver.paper import scheme as paper

from support.packed_calls import packed_calls

P, M, O = PERIODIC, MIRROR, MIRROR_ODD  # noqa: E741

# Rows shorter than, equal to and just past a vector, a warp and a tile; odd, flat, mirrored axes.
GRIDS = [
    Grid((4, 4, 16)),
    Grid((5, 3, 17), edges=(1.0, 1.2, 0.9)),
    Grid((1, 7, 33)),
    Grid((9, 1, 3)),
    Grid((3, 6, 1)),
    Grid((2, 2, 64), edges=(3.0, 3.0, 1.0)),
    Grid((6, 19, 5), edges=(1.0, 1.0, 4.0)),
    Grid((21, 18, 31)),
    Grid((4, 6, 16), (M, M, M)),
    Grid((5, 3, 32), (M, M, M), (1.1, 1.0, 0.8)),
    Grid((4, 5, 16), (O, O, O)),
    Grid((18, 4, 15), (O, M, O)),
    Grid((1, 6, 1), (M, P, M)),
    Grid((7, 1, 1), (M, O, O)),
    Grid((3, 4, 5), (O, O, O), (1.0, 3.0, 3.0)),
]
#: Those that the laws of phases are tried on by default: every boundary, and edges of both kinds.
SMALL_GRIDS = [GRIDS[index] for index in (1, 3, 9, 10)]


def grid_id(grid):
    return "x".join(f"{n}{'PMO'[kind]}" for n, kind in zip(grid.shape, grid.boundary, strict=True))


#: Each law, and the shape [field, constant] of the table that it is tried with.
LAWS = {"lame": (LAME, 2, 3), "anisotropic": (ANISOTROPIC, 3, 22), "conductor": (CONDUCTOR, 2, 6)}


def all_calls(*arguments, **options):
    for law in (None, *LAWS):
        yield from calls(*arguments, law=law, **options)
        yield from packed_calls(*arguments, law=law, **options)


def calls(grid, dtype, device="cpu", cells=2, cases=(0, 5, 6), law=None):
    """Yield (op name, arguments, indices of the outputs), for one material or for a law."""
    generator = torch.Generator().manual_seed(math.prod(grid.shape))
    coarse = grid.coarser() or grid
    cases, boundary = list(cases), list(grid.boundary)
    if (
        law == "conductor"
    ):  # it has one load case: the gradients, or else the first applied one here
        cases = [0 if cases[0] < APPLIED else cases[0]]
    systems, prefix = 3 if law == "conductor" else len(cases), "phase_" if law else ""
    level = [boundary, cases, [0.6, 0.4, 0.7, *grid.edges]]

    def rand(*shape, dtype=dtype):
        return torch.rand(shape, generator=generator, dtype=dtype).to(device)

    def nan(*shape, dtype=dtype):
        return torch.full(shape, torch.nan, dtype=dtype, device=device)

    def shape_on(grid):
        return (cells, len(cases), *vector_shape(grid.shape, grid.boundary))

    def vector(grid=grid):
        return stencil.hold_mirrors(rand(*shape_on(grid)) - 0.5, grid.boundary, cases)

    def sums(*width):
        return nan(cells, systems, *width, dtype=torch.float64)

    def out():
        return nan(*shape_on(grid))

    # Single voids, void rows and a void block, for the kernels that skip them.
    scale = rand(cells, *grid.shape) * (rand(cells, *grid.shape) < 0.8)
    scale *= rand(cells, *grid.shape[:2], 1) < 0.7
    scale[0, :, :, : grid.shape[2] // 2] = 0
    jump = [0.3, 0.2, 0.1]
    inverse = nan(cells, *grid.nodes)
    twins.diagonal(scale, inverse, jump, boundary)
    inverse.clamp_(max=2.0)
    if law:  # the first field is absent from the second cell
        kind, fields, constants = LAWS[law]
        scale = scale[:, None] * rand(cells, fields, *grid.shape)
        scale[1:, 0] = 0
        level[2:] = kind.code, rand(fields, constants) / fields, list(grid.edges)
    weights = [0.5, 0.6, 0.7, 1.1, 1.2, 1.3, 0.4, 0.3, 0.2]
    to = list(coarse.boundary)
    top, bottom = rand(2, cells, systems, dtype=torch.float64) + 0.5
    top[-1, -1], bottom[-1, 0] = -1, 0  # CG has broken down
    active = (rand(cells, systems) < 0.7).byte()
    active[1::3] = 0
    active[0, 0] = 1
    pairs = (cells, systems, systems)
    pair_weights = rand(*pairs, dtype=torch.float64) * (rand(*pairs) < 0.6)

    yield f"{prefix}force", [scale, None, out(), sums(2), *level], (2, 3)
    yield f"{prefix}force", [scale, vector(), out(), sums(2), *level], (2, 3)
    yield f"{prefix}product", [scale, vector(), out(), sums(), None, *level], (2, 3)
    yield f"{prefix}product", [scale, vector(), vector(), sums(), active, *level], (2, 3)
    for start, correction, total, from_zero, steps, outputs in (
        (out(), None, None, True, 2, (4,)),
        (out(), None, sums(), True, 3, (3, 4, 6)),
        (vector(), vector(coarse), sums(), False, 1, (3, 4, 6)),
        (vector(), vector(coarse), None, False, 2, (3, 4)),
    ):
        fields = [scale, inverse, vector(), start, out(), correction, total]
        yield f"{prefix}smooth", [*fields, weights[: 3 * steps], from_zero, to, *level], outputs
    grids = [grid]
    while len(grids) < 3 and (coarser := grids[-1].coarser()):
        grids.append(coarser)
    scales = [scale, *(rand(*scale.shape[:-3], *each.shape) for each in grids[1:])]
    inverses = [inverse / 8, *(rand(cells, *each.nodes) / 8 for each in grids[1:])]
    for first, x, skip in ((2, out(), None), (3 * (len(grids) == 1), vector(), active)):
        degrees = [first, 3, 2][: len(grids)]
        scratch = [nan(*shape_on(each)) for each in grids[1:] for _ in range(3)]
        lists = [
            scales,
            inverses,
            [weight for degree in degrees for weight in weights[: 3 * degree]],
            degrees,
            [edge for each in grids for edge in each.edges],
            [kind for each in grids for kind in each.boundary],
        ]
        fields = [vector(), x, out(), scratch, sums(), skip]
        yield f"{prefix}v_cycle", [*fields, *lists, *level[1:]], (1, 4)
    for x in (vector(), None):
        restriction = [scale, vector(), x, out(), nan(*shape_on(coarse)), to]
        yield f"{prefix}restrict_residual", [*restriction, *level], (4,)
    yield f"{prefix}stiffness", [scale, vector(), nan(*pairs, dtype=torch.float64), *level], (2,)
    yield f"{prefix}sensitivity", [inverse, vector(), pair_weights, nan(*scale.shape), *level], (3,)
    suffix = {None: "", "conductor": "_components"}.get(law)
    for u, skip in () if suffix is None else ((vector(), active), (None, None)):
        update = [u, vector(), vector(), vector(), sums(), top, bottom, skip]
        yield f"advance{suffix}", update, (1, 4) if u is None else (0, 1, 4)
        yield f"redirect{suffix}", [vector(), vector(), top, bottom, skip], (0,)
    if law:
        return
    yield "prolong", [vector(coarse), out(), to, boundary], (1,)
    yield "diagonal", [scale, nan(cells, *grid.nodes), jump, boundary], (1,)
    yield (
        "diagonal",
        [scale, nan(cells, *grid.nodes), jump, boundary, scale * rand(*scale.shape)],
        (1,),
    )
    yield "coarsen", [scale, nan(cells, *coarse.shape)], (1,)
    yield (
        "correlate",
        [scale, rand(3, 5, 7) * (rand(3, 5, 7) < 0.7), nan(*scale.shape), boundary],
        (2,),
    )
    gain = scale.flatten(1)
    trials = [4 * rand(cells, 16, dtype=torch.float64), nan(cells, 16, dtype=torch.float64)]
    yield "trial_volumes", [gain, 0.2 * rand(*gain.shape), 0.2 + rand(*gain.shape), *trials], (4,)

    # The paper's scheme: a stencil from the elements, then one from that stencil.
    pick = random.Random(math.prod(grid.shape))
    level = [boundary, cases, level[2]]
    storage = pick.choice([torch.float16, torch.float32, dtype])
    factors, entries = scale, None
    for choices in ([1, 2, 2, 4], [1, 2, 2]):
        ratios, boundary = [pick.choice(choices) for _ in range(3)], list(grid.boundary)
        nested = paper.nested(grid, ratios)
        nx, ny, nz = nested.nodes
        for reverse in (False, True):
            b = vector(grid) * (1e-3 if entries is None else factors[:, None, :, :, None])
            yield (
                "gauss_seidel",
                [factors, entries, b, vector(grid), reverse, boundary, *level[1:]],
                (3,),
            )
        yield (
            "nested_restrict",
            [vector(grid), nan(*shape_on(nested)), ratios, boundary, cases],
            (1,),
        )
        yield "nested_prolong", [vector(nested), vector(grid), ratios, boundary], (1,)
        made = [nan(cells, nx, ny, nz), nan(cells, nx, ny, 243, nz, dtype=storage)]
        yield (
            "galerkin",
            [factors, entries, *(t.clone() for t in made), ratios, boundary, level[2]],
            (2, 3),
        )
        TWINS.galerkin(factors, entries, *made, ratios, boundary, level[2])
        grid, (factors, entries) = nested, made
        fields = [vector(grid), vector(grid), nan(*shape_on(grid))]
        yield "stencil_residual", [factors, entries, *fields, list(grid.boundary), cases], (4,)


def calls_on_a_box(shape, dtype, device="cpu", law=None):
    """The two ops that also run on a grid with free ends, and on fields of either sign."""
    grid = Grid(shape, (OPEN,) * 3, (1.0, 1.2, 0.9))
    prefix, wanted = "phase_" * bool(law), calls(grid, dtype, device, 2, (APPLIED,) * 2, law)
    for name, (first, *others), outputs in wanted:
        if name == f"{prefix}product":
            yield name, [-first, *others], outputs
        if name == f"{prefix}sensitivity":
            yield name, [first, *others], outputs
            return


def assert_equals_twin(ops, name, arguments, outputs):
    copies = tree_map_only(torch.Tensor, torch.clone, arguments)
    getattr(TWINS, name)(*copies)
    getattr(ops, name)(*arguments)
    floats = [a for a in arguments if isinstance(a, torch.Tensor) and a.is_floating_point()]
    for index in outputs:
        expected = copies[index]
        if not expected.is_floating_point():
            assert torch.equal(arguments[index], expected), f"{name}, argument {index}"
            continue
        rounding = 100 * torch.finfo(floats[0].dtype).eps
        tolerance = max(rounding, torch.finfo(expected.dtype).eps)  # a stencil may be narrower
        torch.testing.assert_close(
            arguments[index],
            expected,
            rtol=tolerance,
            atol=tolerance * max(1.0, expected.abs().max().item()),
            msg=lambda text, index=index: f"{name}, argument {index}: {text}",
        )

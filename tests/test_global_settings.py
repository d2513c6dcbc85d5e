"""Torch's global settings change no result: default dtype and device, TF32, and determinism."""

import contextlib
import functools
import os

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_homo as th
from torch_homo.cli import main

from support import cells

aten = torch.ops.aten


@contextlib.contextmanager
def switched(set_value, value, before):
    set_value(value)
    try:
        yield
    finally:
        set_value(before)


class RoundedFactors(TorchDispatchMode):
    """Cuts the factors of float32 matrix products to the ten bits of TF32, as a GPU may."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        products = (aten.mm, aten.bmm, aten.addmm, aten.baddbmm, aten.mv)
        if function.overloadpacket in products and args[-1].dtype == torch.float32:
            factors = ((each.view(torch.int32) & -8192).view(torch.float32) for each in args[-2:])
            args = (*args[:-2], *factors)
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def wide_and_elsewhere():
    with (
        switched(torch.set_default_dtype, torch.float64, torch.float32),
        switched(torch.use_deterministic_algorithms, True, False),
        torch.device("meta"),  # a tensor that is made there by mistake has no values, and fails
    ):
        yield


@contextlib.contextmanager
def narrow_and_rounded():
    with (
        switched(torch.set_default_dtype, torch.bfloat16, torch.float32),
        switched(torch.set_float32_matmul_precision, "high", "highest"),
        RoundedFactors(),
    ):
        yield


RHO = th.symmetrize(torch.rand(8, 8, 8, generator=torch.Generator().manual_seed(0)), "reflect6")
SPECKS, LATTICE = th.simp(cells.random_voxels(8, 0.2).float()), cells.strut_grid(48, 0.04).float()
C = torch.eye(6) + 0.2
SMALL = {"resolution": 8, "volume": 0.5, "max_iterations": 4, "progress": False, "device": "cpu"}


def with_gradient(function, field):
    result = function(field := field.clone().requires_grad_())
    return [result.detach(), *torch.autograd.grad(result.square().sum(), field)]


def solves(folder):
    phases, materials = torch.stack([RHO, 1 - RHO]), [th.Isotropic(3, 0.2), th.Isotropic()]
    local = th.local_fields(RHO, [1, 0, 0, 0, 2, 0], symmetry="reflect6")
    return [
        *with_gradient(th.homogenize, RHO[:7, :5]),
        *with_gradient(functools.partial(th.homogenize, symmetry="reflect6"), RHO),
        *with_gradient(th.conductivity, RHO),
        *with_gradient(lambda x: th.thermal_expansion(x, materials, [1, 2]), phases),
        th.homogenize(RHO, solver=th.Solver.paper(stencil_dtype=None)),
        1e9 * th.homogenize(SPECKS),
        local.displacement,
        local.von_mises,
    ]


def shapes(folder):
    def void(x, y, z):
        return (x - 0.5) ** 2 + (y - 0.5) ** 2 + (z - 0.5) ** 2 - 0.16

    th.save_mesh(folder / "cell.stl", field := th.voxelize(void, 9), smooth=True)
    grains = {"orientation": th.Orientation(bunge=RHO[..., None].expand(8, 8, 8, 3))}
    scan = th.scans.Scan(RHO > 0.5, corner_contacts=False).homogenize(estimate_error=True)
    return [
        field,
        *(th.homogenize_shape(each, 1.0, error=0.1).C for each in (void, folder / "cell.stl")),
        *with_gradient(functools.partial(th.homogenize, material=th.Anisotropic(C), **grains), RHO),
        th.homogenize(torch.stack([RHO > 0.5, RHO <= 0.5]), [th.Fluid(1), th.Isotropic(1, 0.49)]),
        scan.error_of(lambda each: each.stiffness),
        *th.voigt_reuss_hill(C)["hill"],
    ]


def twins(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(os.environ, "TORCH_HOMO_BACKEND", "torch")
        found = with_gradient(lambda x: th.homogenize(th.density_filter(x)), RHO[:5, :4, :6])
        paper = th.homogenize(RHO[:6, :6, :6], solver=th.Solver.paper(stencil_dtype=None))
        return [*found, paper, th.homogenize(LATTICE)]


def fields(folder):
    maps = (th.density_filter, th.sensitivity_filter, th.simp, th.ramp, th.project, th.roughness)
    return [
        *(each for function in maps for each in with_gradient(function, RHO)),
        *with_gradient(lambda x: th.exact_volume(x, [0.3, 0.4], spread=2), RHO),
        th.binarize(RHO, 0.3),
        *(th.initial_density(8, 0.3, kind, device="cpu") for kind in ("random", "G", "plates100")),
        th.connectivity(RHO > 0.5).pieces,
    ]


def properties(folder):
    of_C = (th.bulk_modulus, th.shear_modulus, th.poisson_ratio, th.young_modulus, th.zener_ratio)
    of_C += (th.universal_anisotropy, th.isotropy_error, th.auxetic_objective)
    return [
        *(function(C) for function in of_C),
        th.young_modulus(C, [1, 2, 3]),
        th.convert_stiffness(C, "mandel"),
        th.target_error(C, 2 * C),
        *th.engineering_constants(C).values(),
    ]


def loops(folder):
    found = []
    for kind in (th.OC, th.MMA):
        rho = RHO.clone().requires_grad_()
        optimizer = kind([rho], volume=0.4, symmetry="reflect6")
        for _ in range(3):
            optimizer.zero_grad()
            (-th.bulk_modulus(th.homogenize(th.simp(rho)))).backward()
            optimizer.step()
        found.append(rho.detach())
    return found


def designs(folder):
    return [
        th.optimize(**SMALL).C,
        th.optimize("shear", recipe="paper", **SMALL).C,
        th.optimize(min_feature=2, isotropic=True, checkpoint=folder / "run.npz", **SMALL).C,
    ]


def files(folder):
    found = []
    for suffix in ("npy", "vti", "vdb", "tif"):
        th.save(folder / f"cell.{suffix}", RHO)
        found.append(th.load(folder / f"cell.{suffix}"))
    th.save_mesh(folder / "cell.stl", RHO > 0.5)
    th.save_picture(folder / "cell.png", RHO > 0.5)
    th.save_young_modulus(folder / "young.png", C)
    flags = ["--penalty", "1", "-o", str(folder / "C.txt")]
    assert main(["homogenize", str(folder / "cell.npy"), *flags]) == 0
    flags = ["--resolution", "8", "--max-iterations", "2", "--start", "noise", "--quiet"]
    assert main(["optimize", *flags, "--output", str(folder / "design")]) == 0
    return [*found, *map(th.load_matrix, (folder / "C.txt", folder / "design/stiffness.txt"))]


@pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")
@pytest.mark.parametrize(
    "calls", [solves, shapes, twins, fields, properties, loops, designs, files]
)
def test_the_settings_change_no_result(calls, tmp_path_factory):
    with wide_and_elsewhere():  # first, so that they also fill the package's caches
        wide = calls(tmp_path_factory.mktemp("wide"))
    with narrow_and_rounded():
        narrow = calls(tmp_path_factory.mktemp("narrow"))
    expected = calls(tmp_path_factory.mktemp("plain"))
    torch.testing.assert_close(wide, expected, rtol=0, atol=0)
    # Its products are formed in float64, and so differ from the plain ones by float32's rounding.
    torch.testing.assert_close(narrow, expected, rtol=5e-5, atol=5e-5)


@pytest.mark.parametrize(
    ("make", "given"),
    [
        (th.CoordinateNetwork, 8),
        (lambda: th.TPMS("G"), 8),
        (lambda: th.StrutLattice("octet", 0.1), 8),
        (lambda: th.ConvolutionalDecoder(2, 8), [1, 0]),
    ],
)
def test_a_module_takes_the_default_dtype_and_device_as_those_of_torch_do(make, given):
    expected = (module := make())(given)
    with switched(torch.set_default_dtype, torch.float64, torch.float32):
        found = make()(given)
        assert module(given).dtype == torch.float32
    torch.testing.assert_close(found, expected.double(), rtol=1e-4, atol=1e-4)
    with torch.device("meta"):
        assert all(parameter.is_meta for parameter in make().parameters())
        torch.testing.assert_close(module(given), expected)

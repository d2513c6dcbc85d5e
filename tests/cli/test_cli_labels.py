"""``torch-homo homogenize`` with materials by label, other physics and local fields."""

import itertools
import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_homo.io as tio
from torch_homo.cli import main
from torch_homo.io.matrix import load_matrix

from support import assembled
from support.commands import refusal
from support.field_files import SIDECAR
from support.references import CAST_IRON, RANDOM12

SAMPLES = Path(__file__).parents[3] / "shared/samples/chfem"
THREE = np.random.default_rng(0).integers(1, 4, (3, 4, 2)).astype(np.uint8)
IRON = np.where(THREE == 1, 87, 182).astype(np.uint8)
GRAPHITE, FERRITE = assembled.isotropic(39.7, 0.2225), assembled.isotropic(210, 0.3)
SKEW = np.array([[3, 0.6, 0.5], [0.6, 2, 0.4], [0.5, 0.4, 1]])  # 3,2,1,0.4,0.5,0.6
ORTHOTROPIC = np.diag([9.0, 8, 7, 1, 2, 3]) + np.pad([[0, 4, 3], [4, 0, 2], [3, 2, 0]], (0, 3))
EYE = np.eye(3)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("three.npy", THREE)
    np.savetxt("any.txt", RANDOM12)
    np.savetxt("ortho.txt", ORTHOTROPIC)
    Path("iron.raw").write_bytes(IRON.tobytes("F"))
    Path("iron.nf").write_text(SIDECAR.replace("5 6 7", "3 4 2"))


@pytest.fixture
def run(capsys):
    def homogenized(words):
        assert main(["homogenize", *words.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return homogenized


def exact(labels, matrices, expansion=None):
    """The dense solve of a field of labels, with a matrix for each in rising order."""
    weights = torch.tensor(np.stack([labels == each for each in np.unique(labels)])).double()
    alphas = None if expansion is None else torch.tensor(np.array(expansion))
    return assembled.phases(weights, torch.tensor(np.array(matrices)), alphas)


def close(found, expected, tolerance=2e-4):
    expected = np.asarray(expected)
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())


def test_isotropic_void_and_anisotropic_labels_in_any_type(run):
    expected = exact(THREE, [1e-10 * FERRITE, assembled.isotropic(2, -0.2), RANDOM12])[0]
    flags = "--material 1=void --material 2=2,-0.2 --material 3=any.txt"
    result = run(f"three.npy {flags}")
    close(result["C"], expected)
    assert result["volume"] == (THREE > 1).mean()
    assert result["labels"]["2"] == {"fraction": (THREE == 2).mean(), "young": 2, "poisson": -0.2}
    for dtype in (">u2", "u8", "f4"):
        np.save("other.npy", THREE.astype(dtype))
        assert run(f"other.npy {flags}")["C"] == result["C"]
    np.save("other.npy", THREE.astype("i1") - 2)
    flags = "--material=-1-1=any.txt --material 0,7=2,-0.2 --material=-1=0,0.3"
    assert run(f"other.npy {flags}")["C"] == result["C"]
    assert "no voxel has the label 7" in run(f"other.npy {flags}")["notes"]


@pytest.mark.parametrize("flags", ["ortho.txt", "1-3=ortho.txt --mirror"])
def test_a_uniform_orthotropic_block_returns_its_own_constants(flags, run):
    np.save("block.npy", np.ones((3, 4, 5)))
    close(run(f"block.npy --material {flags}")["C"], ORTHOTROPIC, 1e-6)


def test_a_laminate_with_orthotropic_layers_is_exact_along_every_axis(run):
    layers = np.array([1, 2, 2]).reshape(3, 1, 1).repeat(2, 1)
    for order in itertools.permutations(range(3)):
        np.save("layers.npy", layers.transpose(order))
        result = run("layers.npy --material 1=39.7,0.2225 --material 2=ortho.txt")
        close(result["C"], assembled.layered([GRAPHITE, ORTHOTROPIC, ORTHOTROPIC], order.index(0)))


def test_a_sidecar_gives_the_materials_and_the_physics_and_flags_overrule_it(run):
    result = run("iron.raw")
    close(result["C"], exact(IRON, [GRAPHITE, FERRITE])[0])
    close(run("iron.nf --material 87=210,0.3")["C"], FERRITE)
    np.save("iron.npy", IRON)
    assert run("iron.npy --materials-from iron.nf")["C"] == result["C"]
    porous = run("iron.raw --threshold 100 --young 210")
    close(porous["C"], run("iron.raw --material 87=void")["C"])
    assert "sidecar's materials are not used" in porous["notes"][0]

    numbers = {87: (129.0,), 182: (80.4,)}
    tio.save("heat.raw", tio.Volume(IRON, analysis="conduction", materials=numbers))
    for words in ("heat.raw", "iron.raw --conductivity 87=129 --conductivity 182=80.4"):
        result = run(words)
        close(result["conductivity"], exact(IRON, [129 * EYE, 80.4 * EYE])[0])
        assert "C" not in result


def test_conduction_and_expansion_with_tensors(run):
    materials = "--material 1=any.txt --material 2,3=2,0.1"
    tensors = "--{0} 1=3,2,1,0.4,0.5,0.6 --{0} 2=5 --{0} 3=1,2,4"
    flags = f"{materials} {tensors.format('conductivity')} {tensors.format('expansion')}"
    result, each = run(f"three.npy {flags} --double"), [SKEW, 5 * EYE, np.diag([1.0, 2, 4])]
    C, *_, alpha = exact(THREE, [RANDOM12, *[assembled.isotropic(2, 0.1)] * 2], each)
    close(result["C"], C, 1e-7)
    close(result["thermal_expansion"], alpha, 1e-5)
    close(result["conductivity"], exact(THREE, each)[0], 1e-7)
    only = run(f"three.npy {flags} --physics conduction")
    assert not {"C", "thermal_expansion"} & set(only)
    assert "--material is not used: the physics is conduction" in only["notes"]


def test_one_solid_conducts_and_expands(run):
    np.save("grey.npy", THREE / 3)
    expected = exact(THREE, [(n / 3) ** 2 * SKEW for n in (1, 2, 3)])[0]
    close(run("grey.npy --penalty 2 --conductivity 3,2,1,0.4,0.5,0.6")["conductivity"], expected)
    expected = exact(THREE > 1, [1e-10 * EYE, EYE])[0]
    close(run("three.npy --threshold 2 --physics conduction")["conductivity"], expected)
    close(run("grey.npy --penalty 1 --expansion=-2e-6")["thermal_expansion"], -2e-6 * EYE)


def test_many_grains_match_a_dense_solve(run):
    random, grains = np.random.default_rng(1), np.arange(24).reshape(THREE.shape)
    np.save("grains.npy", grains)
    E, nu, k, alpha = random.uniform([1, -0.5, 1, -1], [100, 0.45, 100, 3], (24, 4)).T.tolist()
    flags = (
        f"--material {n}={E[n]},{nu[n]} --conductivity {n}={k[n]} --expansion {n}={alpha[n]}"
        for n in range(24)
    )
    result = run(f"grains.npy {' '.join(flags)}")
    C, *_, expansion = exact(
        grains, list(map(assembled.isotropic, E, nu)), [a * EYE for a in alpha]
    )
    close(result["C"], C)
    close(result["thermal_expansion"], expansion, 1e-3)
    close(result["conductivity"], exact(grains, [each * EYE for each in k])[0])


def test_crop_mirror_and_threshold_with_labels(run):
    flags = "--material 0=39.7,0.2225 --material 1=ortho.txt --crop :2,:2,:1 --mirror"
    part = np.pad(THREE[:2, :2, :1] >= 2, [(0, 2), (0, 2), (0, 1)], "symmetric")
    close(run(f"three.npy --threshold 2 {flags}")["C"], exact(part, [GRAPHITE, ORTHOTROPIC])[0])
    inverted = run(f"three.npy --threshold 2 --invert {flags}")
    close(inverted["C"], exact(part, [ORTHOTROPIC, GRAPHITE])[0])
    label = THREE[0, 0, 0]  # those outside the crop need no material
    close(run(f"three.npy --crop 0:1 --material {label}=210,0.3")["C"], FERRITE)
    empty = run("three.npy --material 1-3=void")
    assert not np.any(empty["C"])
    assert "every label is void" in empty["notes"][0]


def test_local_fields_match_a_dense_solve(run):
    result, mean = run("iron.raw --strain xx=-0.01,yx=0.004 -o f.vti"), [-0.01, 0, 0, 0, 0, 0.004]
    C, strains, *_ = exact(IRON, [GRAPHITE, FERRITE])
    strain = strains.numpy() @ mean
    stress = np.where((IRON == 87)[..., None], strain @ GRAPHITE, strain @ FERRITE)
    for name, expected in (("strain", strain), ("stress", stress)):
        found = [tio.load("f.vti", dataset=name, channel=n) for n in range(6)]
        close(np.stack(found, -1), expected, 2e-3)
    close(result["mean_stress"], C.numpy() @ mean, 1e-3)
    assert result["peak_von_mises"] == tio.load("f.vti", dataset="von_mises").max()
    labels = tio.read("f.vti", dataset="label")
    assert (labels.values == IRON).all()
    assert labels.voxel_size == pytest.approx((2.5e-6,) * 3)
    assert run("iron.raw --strain=-0.01,0,0,0,0,0.004")["mean_stress"] == result["mean_stress"]


def test_the_text_and_every_kind_of_file_hold_the_result(run, capsys):
    words = "iron.raw --expansion 87=2e-6 --expansion 182=12e-6"
    assert main(["homogenize", *words.split(), "-o", "a.txt", "-o", "a.csv", "-o", "C"]) == 0
    text = capsys.readouterr().out
    C, *_, alpha = exact(IRON, [GRAPHITE, FERRITE], [2e-6 * EYE, 12e-6 * EYE])
    share = f"{(IRON == 87).mean():.2%}"
    assert re.search(rf"label 87 +{share}  E = 39.7, nu = 0.2225 and alpha = 2e-06", text)
    close(np.loadtxt(text.split("x, y, z):\n")[1].splitlines()[:3]), alpha)
    close(np.loadtxt("a.txt"), alpha)
    close(np.loadtxt("a.csv", delimiter=",", skiprows=1), alpha)
    result = run(f"{words} --conductivity 87,182=3,2,1,0.4,0.5,0.6 -o a.json -o a.inp")
    assert json.loads(Path("a.json").read_text()) == result
    for name in ("C", "a.json", "a.inp"):
        close(load_matrix(name), C)
    card = Path("a.inp").read_text()
    for keyword, expected in (("CONDUCTIVITY", [3, 2, 1]), ("EXPANSION", alpha.diagonal())):
        line = re.search(rf"\*{keyword}, TYPE=ORTHO\n(.*)", card)[1]
        close(np.array(line.split(","), float), expected)
    assert "diagonal of the conductivity; entries up to 0.6" in card


def test_export_draws_what_is_not_void_and_reports_the_physics():
    flags = ["--conductivity", "1=0", "--conductivity", "2,3=7"]
    assert main(["export", "three.npy", "a.stl", *flags]) == 0
    assert main(["export", "three.npy", "b.stl", "--threshold", "2"]) == 0
    assert Path("a.stl").read_bytes() == Path("b.stl").read_bytes()
    assert main(["export", "three.npy", "page.html", "--conductivity", "1-3=7.25"]) == 0
    page = Path("page.html").read_text()
    assert re.search(r"<h2>Conductivity</h2>\s.*<th>x</th><td>7.25</td>", page)
    assert f"{(THREE == 3).mean():.2%}, k = 7.25" in page


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("three.npy", "has the labels 1, 2 and 3; pass --material LABEL=E,NU"),
        ("three.npy --physics conduction", "labels 1, 2 and 3; pass --conductivity LABEL=K"),
        ("three.npy --material 2=1,0.3", "for labels 1 and 3; three.npy has the labels 1, 2 and 3"),
        ("iron.raw --expansion 87=1", "no expansion is given for label 182"),
        ("iron.raw --physics conduction", "labels 87 and 182; pass --conductivity"),
        ("three.npy --materials-from iron.nf", "no material is given for labels 1, 2 and 3"),
        ("three.npy --materials-from any.txt", "sidecar any.txt"),
        ("three.npy --materials-from bad.nf", "sidecar's material for label 1 is wrong"),
        ("three.npy --threshold 2 --material 3=1,0.3", "has the labels 0 and 1"),
        ("three.npy --threshold 2 --physics expansion", "pass --expansion ALPHA"),
        ("three.npy --threshold 2 --material 1,0.3 --material 2,0.3", "name their labels"),
        ("three.npy --threshold 2 --material any.txt --young 2", "keep one"),
        ("three.npy --material 1-3=1,0.3 --young 2", "--young is for a cell of one solid"),
        ("three.npy --material 1-3=1,0.3 --invert", "--invert is for a cell of one solid"),
        ("three.npy --material 1-3=1,0.3 --expansion 2", "--expansion without LABEL="),
        ("grey.npy --material 0-1=1,0.3", "not whole numbers"),
        ("three.npy --material 1=210", "expected E,NU"),
        ("three.npy --material 1=missing.txt", "file that exists"),
        ("three.npy --material 1=iron.nf", "holds no stiffness matrix"),
        ("three.npy --material 1=1,0.5", "Poisson"),
        ("three.npy --material 3-1=1,0.3", "upwards"),
        ("three.npy --conductivity 1=-1", "positive"),
        ("three.npy --conductivity 1=0,5", "expected one number"),
        ("three.npy --expansion 1=nan", "expected one number"),
        ("iron.raw --material 87=any.txt --mirror", "constants of label 87; leave it out"),
        ("iron.raw --expansion 87,182=1,1,1,1,0,0 --mirror", "--mirror needs materials"),
        ("iron.raw --material 87=ortho.txt --symmetry reflect6", "alike along x, y and z"),
        ("iron.raw -o f.vti", "--strain xx=0.01"),
        ("iron.raw --strain 1,2,3", "six numbers"),
        ("iron.raw --strain xy=1,yx=1", "once"),
        ("iron.raw --strain xx=1 --physics conduction", "--physics elasticity"),
        ("iron.raw --conductivity 0-255=1 -o C", "would hold a stiffness"),
        ("iron.raw --physics elasticity --physics conduction -o k.txt", "one tensor"),
    ],
)
def test_a_mistake_gets_one_line_and_no_result(words, cause, capsys):
    np.save("grey.npy", THREE / 3)
    Path("bad.nf").write_text(SIDECAR.replace("87 39.7 0.2225", "1 1 0.5"))
    assert cause in refusal(["homogenize", *words.split()], capsys)


@pytest.mark.slow
@pytest.mark.skipif(not SAMPLES.exists(), reason="needs the sample files")
def test_the_samples_of_chfem_match_their_references(run):
    for name in ("ggg40_100", "fibers_100x100x10"):
        for ending in (".raw", ".nf"):
            Path(name + ending).symlink_to(SAMPLES / (name + ending))
    signs = np.array([1, 1, 1, 1, -1, -1])  # the reference has y and z reversed
    close(np.outer(signs, signs) * run("ggg40_100.raw")["C"], CAST_IRON)
    heat = run("ggg40_100.raw --conductivity 87=129 --conductivity 182=80.4")
    assert heat["conductivity"][0][0] == pytest.approx(85.2493, rel=1e-4)
    fibres = run("fibers_100x100x10.raw --crop :,:,:1 --tol 0.01")
    assert fibres["C"][2][2] == pytest.approx(fibres["volume"], rel=0.05)  # the fibres run along z
    assert any("permeability" in note for note in fibres["notes"])

"""The stiffness matrix as text, JSON, a material card and homo3d's raw file."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import torch

from torch_homo.cli._tensors import describe
from torch_homo.io.matrix import load_matrix, save_matrix

from support import assembled
from support.references import RANDOM12

NAMES = ["xx", "yy", "zz", "yz", "xz", "xy"]
PAPER = [0, 1, 2, 5, 3, 4]


def table(separator=" ", number=repr, matrix=RANDOM12, labels=None):
    rows = [[number(value) for value in row] for row in matrix.tolist()]
    if labels:
        rows = [["", *labels], *([label, *row] for label, row in zip(labels, rows, strict=True))]
    return "".join(separator.join(row) + "\n" for row in rows)


def comma(value):
    return repr(value).replace(".", ",")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stiffness.txt"


@pytest.mark.parametrize("name", ["a.txt", "a.CSV", "new é/a.json", "a.inp", "C"])
def test_every_format_loads_under_any_file_name(name, tmp_path):
    save_matrix(tmp_path / name, torch.tensor(RANDOM12, requires_grad=True))
    C = load_matrix((tmp_path / name).rename(tmp_path / "renamed"))
    assert C.numpy() == pytest.approx(RANDOM12, rel=1e-7 if name in ("a.inp", "C") else 0, abs=0)


def test_other_programs_read_the_files(tmp_path):
    for name in ("a.txt", "a.json", "C"):
        save_matrix(tmp_path / name, RANDOM12)
    assert np.array_equal(np.loadtxt(tmp_path / "a.txt"), RANDOM12)
    assert np.array_equal(json.loads((tmp_path / "a.json").read_text())["C"], RANDOM12)
    assert np.array_equal(np.fromfile(tmp_path / "C", "<f4"), RANDOM12.astype("f4").ravel())


def test_json_has_null_for_an_undefined_constant(tmp_path):
    save_matrix(tmp_path / "plate.json", assembled.laminate([0, 1], axis=2))
    constants = json.loads((tmp_path / "plate.json").read_text())["constants"]
    assert [constants[name] for name in ("E_x", "E_z", "nu_xz")] == [pytest.approx(0.5), 0, None]


REORDERED = RANDOM12[np.ix_(PAPER, PAPER)]
TEXTS = {
    "version 0.1": "# stiffness; rows and columns xx, yy, zz, yz, xz, xy; engineering shear\n"
    + table(" ", "{: .8e}".format),
    "title": "Probe 3, 20 °C, 6 x 6\n\n" + table("\t") + "\n\n",
    "commas": table(","),
    "commas and spaces": table(", "),
    "semicolons and decimal commas": "sep=;\n" + table(";", comma) + ";;;;;\n",
    "quoted decimal commas": table(",", lambda value: f'"{comma(value)}"'),
    "Fortran": table(" ", lambda value: f"{value:.8E}".replace("E", "D")),
    "typeset minus": table(" | ").replace("-", "\N{MINUS SIGN}"),
    "negatives in brackets": table(",", lambda value: f"({-value})" if value < 0 else f"{value}"),
    "printed list": "C = " + json.dumps(RANDOM12.tolist()).replace("], ", "],\n"),
    "MATLAB": "C = [" + table().replace("\n", "; ") + "];",
    "numbered": table(",", labels=list("012345")),
    "labelled": table(";", labels=NAMES),
    "the paper's labels": table(",", matrix=REORDERED, labels=[NAMES[k] for k in PAPER]),
    "the paper's order in a title": "# xx, yy, zz, xy, yz, xz\n" + table(matrix=REORDERED),
    "indices": table(matrix=REORDERED, labels=["11", "22", "33", "12", "23", "13"]),
    "JSON in the paper's order": json.dumps(
        {"C": REORDERED.tolist(), "order": [NAMES[k] for k in PAPER]}
    ),
    "trailing commas": table(",").replace("\n", ",\n"),
    "decimal and trailing commas": table(" ", comma).replace("\n", ",\n"),
    "MATLAB's factor": "C =\n\n   1.0e-02 *\n\n" + table(matrix=100 * RANDOM12),
    "a factor before brackets": "C = 1e3 * [" + table(matrix=RANDOM12 / 1e3) + "];",
    "a divisor after brackets": "C = [" + table(matrix=RANDOM12 * 8) + "] / 8;",
    "a typeset factor": "\xd7 10\u207b\xb3\n" + table(matrix=1e3 * RANDOM12),
    "an order in digits": "# order: 11, 22, 33, 12, 23, 13\n" + table(matrix=REORDERED),
    "an order below": table(matrix=REORDERED) + "order: xx yy zz xy yz xz\n",
    "Abaqus's labels": "S11 S22 S33 S12 S23 S13\n" + table(matrix=REORDERED),
    "ANSYS's labels": table(matrix=REORDERED, labels=["SX", "SY", "SZ", "SXY", "SYZ", "SXZ"]),
    "Greek labels": "sigma_x sigma_y sigma_z tau_xy tau_yz tau_zx\n" + table(matrix=REORDERED),
    "harmless titles": "Kelvin cell, 100 x 100 x 100, 3/10/2024\n*** run 2 ***\n" + table(),
    "constants below": table() + "E11 = 7, E22 = 8, E33 = 9, G12 = 3, G13 = 4, G23 = 5\n",
    "JSON list": json.dumps(RANDOM12.tolist(), indent=2),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_edited_text_reads_the_same(kind, path):
    for encoding, newline in (("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")):
        path.write_text(TEXTS[kind], encoding, newline=newline)
        assert load_matrix(path).numpy() == pytest.approx(RANDOM12, rel=1e-8)


@pytest.mark.parametrize("marks", [",.", ".,"])
def test_thousands_separators_are_read_if_the_decimal_mark_is_unambiguous(marks, path):
    text = table(";", "{:,.2f}".format, 1e7 * RANDOM12)
    path.write_text(text.translate(str.maketrans(",.", marks)))
    assert load_matrix(path).numpy() == pytest.approx(1e7 * RANDOM12, abs=0.01)


@pytest.mark.parametrize("space", [" ", "\xa0", "\u202f", "'"])
@pytest.mark.parametrize(("separator", "mark"), [";.", ";,", "\t,", " .", " ,", ",."])
@pytest.mark.parametrize("end", ["\n", ",\n"])
def test_spaces_between_thousands(space, separator, mark, end, path):
    def number(value):
        return f"{value:_.2f}".replace("_", space).replace(".", mark)

    path.write_text(table(separator, number, 1e7 * RANDOM12).replace("\n", end), "utf-8")
    assert load_matrix(path).numpy() == pytest.approx(1e7 * RANDOM12, abs=0.01)


def test_spaces_between_both_thousands_and_whole_numbers_are_ambiguous(path):
    C = 500 + 20000 * np.eye(6)
    path.write_text(table(" ", lambda value: f"{value:_.0f}".replace("_", " "), C))
    with pytest.raises(ValueError, match="numbers"):
        load_matrix(path)


def test_what_the_commands_print_and_numpy_s_repr_read_back(path):
    for text in (describe(RANDOM12, volume=0.6), repr(RANDOM12)):
        path.write_text(text)
        assert load_matrix(path).numpy() == pytest.approx(RANDOM12, rel=1e-4)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (table(matrix=RANDOM12[:5]), "5 rows"),
        (table() * 2, "12 rows"),
        (table(matrix=RANDOM12[:, :5]), "line 1 has 5"),
        (table(matrix=np.ones((6, 7))), "7 numbers"),
        (table().replace("0.579516279192", "O.57"), "'o.57' on line 2"),
        (table().replace("0.579516279192", "nan"), "NaN"),
        (table(matrix=np.triu(RANDOM12)), "both triangles"),
        (table(";", "{:,.0f}".format, 1234 * np.eye(6)), "decimals or thousands"),
        (table(";").replace("0.579516279192", "0,58"), "'0,58' on line 2"),
        ("C (x 1000)\n" + table(), "may scale"),
        ("# scaled by 1e-3\n" + table(), "may scale"),
        ("1.0e+04\n" + table(), "may scale"),
        (table().replace("\n", "  # * 10\n", 1), "may scale"),
        ("1e3 *\n1e3 *\n" + table(), "several factors"),
        ("Mandel notation\n" + table(), "engineering shear"),
        ("Compliance matrix\n" + table(), "engineering shear"),
        (f"C = inv([{table()}])", "engineering shear"),
        ("in Abaqus order\n" + table(), "may give an order"),
        ("xx yy zz xy xy xz\n" + table(), "may give an order"),
        ("# xx yy zz xy yz xz\n" + table(labels=NAMES), "two orders"),
        (json.dumps({"C": RANDOM12.tolist(), "scale": 1e3}), '"scale"'),
        ('{"stiffness": 1}', '"C"'),
        ("*ELASTIC\n210000., 0.3\n", "ANISOTROPIC"),
        ("\0" * 100, "144"),
    ],
)
def test_the_error_names_the_file_and_its_fault(content, cause, tmp_path):
    (tmp_path / "C").write_text(content)
    with pytest.raises(ValueError, match=f"C holds no stiffness matrix: .*{cause}"):
        load_matrix(tmp_path / "C")


@pytest.mark.parametrize(
    ("name", "C", "cause"),
    [
        ("a.xls", RANDOM12, ".txt"),
        ("a.txt", RANDOM12[None], "one"),
        ("C", RANDOM12 * np.nan, "NaN"),
    ],
)
def test_a_refused_save_writes_nothing(name, C, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        save_matrix(tmp_path / name, C)
    assert not list(tmp_path.iterdir())


def test_the_card_has_the_order_and_lines_of_the_manuals(tmp_path):
    save_matrix(tmp_path / "a.inp", RANDOM12, name="3 é,<b>\n*STEP")
    _, *keywords, first, second, third = (tmp_path / "a.inp").read_text("ascii").splitlines()
    assert keywords == ["*MATERIAL, NAME=cell_3_e_b_STEP", "*ELASTIC, TYPE=ANISOTROPIC"]
    voigt = {"11": 0, "22": 1, "33": 2, "23": 3, "13": 4, "12": 5}
    for line, entries in (
        (first, "1111 1122 2222 1133 2233 3333 1112 2212"),
        (second, "3312 1212 1113 2213 3313 1213 1313 1123"),
        (third, "2223 3323 1223 1323 2323"),
    ):
        expected = [RANDOM12[voigt[entry[:2]], voigt[entry[2:]]] for entry in entries.split()]
        assert [float(word) for word in line.split(",")] == pytest.approx(expected, rel=1e-8)
        assert len(line) <= 132


def test_the_card_warns_of_a_singular_matrix(tmp_path):
    save_matrix(tmp_path / "plate.inp", assembled.laminate([0, 1], axis=2))
    assert "** WARNING: not positive definite" in (tmp_path / "plate.inp").read_text()


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_calculix_gets_the_stress_of_the_matrix_from_the_card(tmp_path):
    save_matrix(tmp_path / "my cell.inp", RANDOM12)
    strain = 1e-3 * np.array([1.0, -2.0, 3.0, 4.0, -5.0, 7.0])
    gradient = (strain / [1, 1, 1, 2, 2, 2])[[[0, 5, 4], [5, 1, 3], [4, 3, 2]],]
    nodes = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    deck = [
        "*NODE",
        *(f"{n},{x},{y},{z}" for n, (x, y, z) in enumerate(nodes, 1)),
        "*ELEMENT,TYPE=C3D8,ELSET=ALL\n1,1,2,3,4,5,6,7,8",
        (tmp_path / "my cell.inp").read_text().strip(),
        "*SOLID SECTION,ELSET=ALL,MATERIAL=my_cell\n*STEP\n*STATIC\n*BOUNDARY",
        *(
            f"{n},{a},{a},{u:.6e}"
            for n, node in enumerate(nodes, 1)
            for a, u in enumerate(gradient @ node, 1)
        ),
        "*EL PRINT,ELSET=ALL\nS\n*END STEP\n",
    ]
    (tmp_path / "job.inp").write_text("\n".join(deck))
    subprocess.run(["ccx", "job"], cwd=tmp_path, capture_output=True, timeout=60, check=True)
    xx, yy, zz, xy, xz, yz = map(float, (tmp_path / "job.dat").read_text().split()[-6:])
    assert [xx, yy, zz, yz, xz, xy] == pytest.approx(RANDOM12 @ strain, rel=1e-5)

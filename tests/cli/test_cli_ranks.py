"""Reading slabs of files, and ``homogenize`` on several ranks."""

import contextlib
import io
import json
import os
import socket
import subprocess
import sys
import time
import tracemalloc
import zipfile

import numpy as np
import psutil
import pytest
import tifffile
from PIL import Image
from torch.distributed.device_mesh import init_device_mesh

import torch_homo as th
from torch_homo._distributed import torchrun
from torch_homo._distributed.ranks import Ranks
from torch_homo.cli import main

from support import cells
from support.ranks import run

FIELD = np.random.default_rng(0).integers(0, 60000, (7, 5, 4)).astype(np.uint16)


def _pretend(rank, size):
    """One rank of several, without a process group; reading a file does not communicate."""
    ranks = Ranks()
    ranks.rank, ranks.size = rank, size
    return ranks


def _lzw(path):
    first, *rest = map(Image.fromarray, FIELD.T.copy())
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def _stack(values, **options):
    return lambda path: tifffile.imwrite(path, values, **{"photometric": "minisblack", **options})


_COLOUR = np.stack([FIELD.T, FIELD.T + 1, FIELD.T + 2], -1)
#: For each file: the function that writes it (None for ``save``), and the options to read it.
FILES = {
    **{name: (None, {}) for name in ("a.npy", "a.npz", "a.raw", "a.h5", "a.tif", "a.mat", "a.vti")},
    "a.vdb": (None, {}),
    "slices/": (None, {}),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(FIELD.astype(">u2"))), {}),
    "wrapped.npy": (lambda path: np.save(path, FIELD[None, ..., None]), {"axes": "zxy"}),
    "flat.npy": (lambda path: np.save(path, FIELD[..., 0]), {"extrude": 3}),
    "turned/": (None, {"axes": "xzy"}),
    "big.tif": (_stack(FIELD.T, byteorder=">"), {}),
    "zip.tif": (_stack(FIELD.T, compression="zlib"), {}),
    "colour.tif": (_stack(_COLOUR, compression="zlib", photometric="rgb"), {"channel": 1}),
    "page.tif": (_stack(FIELD.T[0], compression="zlib"), {"extrude": 2}),
    "lzw.tif": (_lzw, {}),
}


@pytest.mark.parametrize("name", FILES)
def test_the_slabs_of_a_file_make_the_whole(name, tmp_path):
    (write, options), path = FILES[name], f"{tmp_path}/{name}"
    write(path) if write else th.save(path, FIELD)
    whole = th.io.read(path, **options).values
    slabs = [th.io.read(path, ranks=_pretend(r, 3), **options).values for r in range(3)]
    assert {slab.dtype for slab in slabs} == {whole.dtype}
    assert np.array_equal(np.concatenate(slabs), whole)
    with pytest.raises(ValueError, match="too few for 8 ranks"):
        th.io.read(path, ranks=_pretend(0, 8), **options)


@pytest.mark.parametrize("name", ["a.npy", "a.raw", "a.h5", "a.tif", "slices/"])
def test_a_rank_holds_only_its_slab(name, tmp_path):
    field, path = np.zeros((128, 128, 32), np.float32), f"{tmp_path}/{name}"
    th.save(path, field)
    th.io.read(path, ranks=_pretend(1, 16))  # imports
    tracemalloc.start()
    th.io.read(path, ranks=_pretend(1, 16))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < field.nbytes / 2


def _main(words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        return main(words.split()), out.getvalue(), err.getvalue()


COMMANDS = [
    "grey.raw --threshold 100 --voxel-size 1x1x2",
    "grey.raw --threshold 90 --invert --crop 2:9,0:5,1:5 --mirror -o {}.txt",
    "density.npy --penalty 3 --double",
    "labels.h5 --material 0=void --material 1=2,0.3 --material 2=9,0.1",
    "labels.h5 --conductivity 0=1 --conductivity 1=2 --conductivity 2=7",
]
#: The command for each rank, and a part of the error that rank 0 must print.
MISTAKES = [
    (["grey.raw"] * 3, "is grey, with values from 0 to 255"),
    (["nan.npy --penalty 3"] * 3, "has NaN at [9, 1, 2]"),
    (["density.npy --penalty 3"] * 2 + ["gone.npy --penalty 3"], "No such file"),
    (["density.npy --penalty 3"] * 2 + ["longer.npy --penalty 3"], "files of different sizes"),
    (["density.npy --penalty 3"] * 2 + ["density.npy --penalty 2"], "same --penalty"),
    (["density.npy --penalty 3 --strain xx=1"] * 3, "without torchrun"),
]


def _commands(ranks, folder):
    os.chdir(folder)
    told = [_main(f"homogenize {words[ranks.rank]}") for words, _ in MISTAKES]
    found = [_main(f"homogenize --json --tol 0.1 {words.format('cut')}") for words in COMMANDS]
    torchrun.PATIENCE = 0.01
    with contextlib.redirect_stderr(io.StringIO()) as alone:
        if ranks.rank == 1:
            torchrun.ErrorReporter(ranks).report("error: only here")
    mesh = init_device_mesh("cpu", (ranks.size,))
    assert th.load("grey.raw", mesh=mesh).full_tensor().equal(th.load("grey.raw"))
    return found, told, alone.getvalue()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("ranks"), np.random.default_rng(1)
    grey = random.integers(1, 255, (10, 6, 5)).astype(np.uint8)
    grey[0], grey[-1, 0, 0], grey[-1, 1:] = 0, 255, 200  # a seam, and the ends on different ranks
    grey[2:8, :3, :3], grey[3:7, 1, 1] = 0, 200  # a loose piece that ranks share
    labels = (grey > 100).astype(np.uint8)
    labels[-1] = 2
    density = random.random((10, 4, 4))
    th.save(folder / "grey.raw", grey)
    th.save(folder / "labels.h5", labels)
    np.save(folder / "density.npy", density)
    np.save(folder / "longer.npy", np.vstack([density] * 2))
    density[9, 1, 2] = np.nan
    np.save(folder / "nan.npy", density)
    return folder


@pytest.fixture(scope="module")
def on_three(folder):
    return run(3, _commands, folder, timeout=60)


def _assert_alike(found, expected):
    assert found.keys() == expected.keys()
    name = "C" if "C" in expected else "conductivity"
    assert np.abs(np.subtract(found[name], expected[name])).max() < 1e-5 * np.max(expected[name])
    for key in ("shape", "notes", "labels", "voxel_size"):
        assert found[key] == expected[key]
    assert found["volume"] == pytest.approx(expected["volume"], rel=1e-12)


@pytest.mark.parametrize("index", range(len(COMMANDS)))
def test_rank_0_prints_what_one_process_prints(index, on_three, folder, monkeypatch):
    monkeypatch.chdir(folder)
    _, expected, _ = _main(f"homogenize --json --tol 0.1 {COMMANDS[index].format('whole')}")
    (status, out, err), *others = (found[index] for found, *_ in on_three)
    assert status == 0, err
    assert "on 3 ranks" in err
    assert others == [(0, "", "")] * 2
    _assert_alike(json.loads(out), json.loads(expected))
    if "-o" in COMMANDS[index].split():
        assert np.loadtxt("cut.txt") == pytest.approx(np.loadtxt("whole.txt"), abs=1e-6)


@pytest.mark.parametrize("index", range(len(MISTAKES)))
def test_a_mistake_on_any_rank_is_printed_once_and_ends_all_ranks(index, on_three):
    (status, out, err), *others = (told[index] for _, told, _ in on_three)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert MISTAKES[index][1] in err
    assert others == [(1, "", "")] * 2


def test_a_rank_prints_its_own_error_if_rank_0_prints_none(on_three):
    assert [alone for *_, alone in on_three] == ["", "torch-homo, rank 1: error: only here\n", ""]


def _torchrun(words, folder, size=2):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = f"torch.distributed.run --nproc-per-node {size} --master-addr 127.0.0.1"
    return subprocess.Popen(
        [sys.executable, *f"-m {launcher} --master-port {port} -m torch_homo {words}".split()],
        cwd=folder,
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": os.pathsep.join(sys.path)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


@pytest.mark.slow
def test_torchrun_needs_no_further_flag(folder, monkeypatch):
    monkeypatch.chdir(folder)
    words = f"homogenize --json {COMMANDS[3]}"
    process = _torchrun(f"{words} -o report.html", folder)
    out, err = process.communicate(timeout=300)
    assert process.returncode == 0, err
    assert err.count("solving") == 1
    _assert_alike(json.loads(out), json.loads(_main(words)[1]))
    assert "label 2" in (folder / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(("words", "told"), [("gone.npy", "No such"), ("--so", "required: FILE")])
def test_torchrun_prints_a_mistake_once(words, told, folder):
    process = _torchrun(f"homogenize {words}", folder)
    err = process.communicate(timeout=300)[1]
    assert process.returncode == 1
    assert err.count(told) == 1


def _kill_rank_1(process):
    """Kill rank 1, and check that the job then ends by itself, with all its ranks."""
    workers = psutil.Process(process.pid).children()
    next(each for each in workers if each.environ().get("RANK") == "1").kill()
    out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (1, "")
    assert "SIGKILL" in err
    assert not psutil.wait_procs(workers, 5)[1]


@pytest.mark.slow
def test_a_killed_rank_ends_the_job(folder):
    np.save(folder / "hard.npy", cells.random_voxels(96, 0.35).numpy())
    process = _torchrun("homogenize hard.npy --double", folder)
    assert any("solving" in line for line in process.stderr)
    _kill_rank_1(process)


@pytest.mark.slow
def test_a_silent_rank_ends_the_job_after_the_time_out(folder, monkeypatch):
    np.save(folder / "hard.npy", cells.random_voxels(96, 0.35).numpy())
    monkeypatch.setenv("TORCH_HOMO_TIMEOUT", "15")
    process = _torchrun("homogenize hard.npy --double", folder)
    assert any("solving" in line for line in process.stderr)
    workers = {each.environ().get("RANK"): each for each in psutil.Process(process.pid).children()}
    workers["1"].suspend()
    try:
        workers["0"].wait(60)
    finally:
        workers["1"].kill()
    out, err = process.communicate(timeout=60)
    assert (process.returncode, out) == (1, "")
    assert "torch-homo: error: rank 0 of 2 lost contact" in err


@pytest.mark.slow
def test_a_design_whose_rank_was_killed_resumes_on_more_ranks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = "optimize --resolution 16 --recipe paper --max-iterations 30 --checkpoint-interval 0"
    process = _torchrun(f"{words} --output cut", tmp_path)
    versions = set()
    while len(versions) < 4:
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.01)
        with contextlib.suppress(FileNotFoundError):
            versions.add(os.stat("cut/checkpoint.npz").st_mtime_ns)
    _kill_rank_1(process)
    with zipfile.ZipFile("cut/checkpoint.npz") as archive:
        assert archive.testzip() is None
    process = _torchrun("optimize --resume --output cut", tmp_path, size=3)
    err = process.communicate(timeout=600)[1]
    assert process.returncode == 0, err
    assert _main(f"{words} --output whole")[0] == 0
    with np.load("cut/design.npz") as cut, np.load("whole/design.npz") as whole:
        assert len(cut["history"]) == len(whole["history"])
        assert np.abs(cut["density"] - whole["density"]).max() < 1e-2
        assert np.abs(cut["C"] - whole["C"]).max() < 1e-2 * whole["C"].max()

"""The real .cu files, kernels and launch code, run on the CPU under AddressSanitizer."""

import os
import platform
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from torch.utils import cpp_extension

from torch_homo._backend import build

TESTS = Path(__file__).parents[1]
SHIM = TESTS / "support/emulation"

pytestmark = [
    pytest.mark.cuda_build,
    pytest.mark.skipif(
        (sys.platform, platform.machine()) != ("linux", "x86_64") or not shutil.which("g++"),
        reason="the emulation needs g++ on x86-64 Linux",
    ),
]


def gcc(*arguments):
    done = subprocess.run(
        ["g++", *map(str, arguments)], capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def compiled(source, folder, *defines):
    out = folder / f"{source.stem}{''.join(defines)}.o"
    includes = [SHIM / "include", build.source_root() / "cuda", *cpp_extension.include_paths()]
    flags = [
        "-std=c++20",
        "-fPIC",
        "-fvisibility=hidden",
        "-DTH_DISPATCH_KEY=CPU",
        build.TARGET_FLAG,
        *defines,
    ]
    if source.suffix == ".cu":
        # The laws of phases run on small grids only, and would take longer to optimize than to run.
        flags += [
            "-O0" if defines else "-O1",
            "-fsanitize=address",
            "--param=asan-use-after-return=0",
        ]
    elif source.parent.name == "cpu":
        flags += ["-O1", "-fsanitize=address"]
    elif source.parent == SHIM:
        flags += ["-O2", "-D__SANITIZE_ADDRESS__"]
    gcc(*flags, *(f"-I{path}" for path in includes), "-x", "c++", "-c", source, "-o", out)
    return out


def linked(objects, folder):
    folders = [f"-L{path}" for path in cpp_extension.library_paths()]
    gcc(
        "-shared",
        "-fsanitize=address",
        *objects,
        *folders,
        "-ltorch_cpu",
        "-o",
        folder / "emulated.so",
    )
    return folder / "emulated.so"


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    root, folder = build.source_root(), tmp_path_factory.mktemp("emulation")
    jobs = {root / "ops.cpp": [()], SHIM / "scheduler.cpp": [()]}
    jobs |= {
        root / "cpu" / name: [()] for name in ("hierarchy.cpp", "threads.cpp")
    }  # the host's ops
    for part in build.PARTS:
        for source in build.sources("cuda", part):
            if source.stem != "sums" or part == "main":  # one library takes it once
                jobs.setdefault(source, []).append(build.defines(part))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        started = [
            pool.submit(compiled, source, folder, *d) for source in jobs for d in jobs[source]
        ]
    return [job.result() for job in started]


def run(library, *checks):
    runtimes = [gcc(f"-print-file-name={name}") for name in ("libasan.so", "libstdc++.so")]
    environment = {
        **os.environ,
        "LD_PRELOAD": " ".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0:protect_shadow_gap=0:malloc_context_size=0",
        "PYTHONPATH": os.pathsep.join([str(TESTS.parent), str(TESTS)]),
        "TORCH_HOMO_BACKEND": "native",
    }
    command = [sys.executable, SHIM / "checks.py", library, *checks]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def test_ops_equal_their_twins_and_solves_match_the_references(objects, tmp_path):
    library = linked(objects, tmp_path)
    halves = [["forward:ops", "reverse:gradients"], ["reverse:other_ops", "forward:references"]]
    halves[0].append("reverse:phases")
    halves[1].append("reverse:packed")
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda checks: run(library, *checks), halves))
    for checks, (status, printed) in zip(halves, results, strict=True):
        assert status == 0, printed[-4000:]
        assert all(f"passed {check}" in printed for check in checks)


def test_a_cg_step_has_few_launches_and_most_threads_are_useful(objects, tmp_path):
    status, printed = run(linked(objects, tmp_path), "forward:launches", "forward:useful_threads")
    print(printed)
    assert status == 0, printed[-4000:]
    assert "passed forward:useful_threads" in printed


#: name: the file, a text in it and its replacement, the order of threads, and the expected report.
FAULTS = {
    "a removed barrier": (
        "energy.cu", "= own[m];\n  __syncthreads();", "= own[m];",
        "reverse", "stiffness, argument 2",
    ),
    "a read one past the end": (
        "sums.cu", "part < parts;", "part <= parts;", "forward", "heap-buffer-overflow",
    ),
    "a write one short": (
        "stencils.cu", "j) + k] = mean", "j) + larger(k - 1, 0)] = mean",
        "forward", "coarsen, argument 1",
    ),
}  # fmt: skip


def test_the_emulation_catches_faults(objects, tmp_path_factory):
    def run_with(fault, folder):
        name, right, wrong, order, _ = FAULTS[fault]
        source = (build.source_root() / "cuda" / name).read_text()
        assert source.count(right) == 1
        (folder / name).write_text(source.replace(right, wrong))
        broken = compiled(folder / name, folder)
        library = linked([broken, *(o for o in objects if o.name != broken.name)], folder)
        return run(library, f"{order}:one_grid")

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = list(
            pool.map(run_with, FAULTS, [tmp_path_factory.mktemp("fault") for _ in FAULTS])
        )
    for fault, (status, printed) in zip(FAULTS, results, strict=True):
        assert status != 0, fault
        assert FAULTS[fault][-1] in printed, fault

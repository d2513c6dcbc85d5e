"""The kernel cache, other instruction sets, and the fallback to plain torch."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_homo as th
from torch_homo import _backend
from torch_homo._backend import build

from support.references import REFERENCES, error

ROOT = Path(__file__).parents[2]

# Builds a small library through the real cache and torch.utils.cpp_extension. With the argument
# "hang" it writes the files that a killed compiler would leave, prints "started", and sleeps.
BUILDER = """
import sys, time
from pathlib import Path
from torch_homo._backend import build

def compile_in(name, folder):
    if sys.argv[1:] == ["hang"]:
        (folder / "lock").touch()
        (folder / f"{name}.so").write_bytes(b"half a library")
        print("started", flush=True)
        time.sleep(100)
    (folder / "answer.cpp").write_text('extern "C" int answer() { return 42; }')
    return build.build_extension(name, folder, [folder / "answer.cpp"])

import ctypes
library = build.ensure_built(build.library_path("test", []), "test kernels", compile_in)
print(ctypes.CDLL(library).answer())
"""


def python(*arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **environment}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *arguments], env=environment, cwd=ROOT, **pipes)


def test_the_cache_survives_a_killed_build_and_concurrent_ones(tmp_path):
    cache = {"TORCH_EXTENSIONS_DIR": str(tmp_path / "a cache")}
    with python("-c", BUILDER, "hang", **cache) as doomed:
        assert doomed.stdout.readline() == "started\n"
        waiting = [python("-c", BUILDER, **cache) for _ in range(2)]
        for process in waiting:
            assert "waiting for another process" in process.stderr.readline()
        doomed.kill()
    printed = [process.communicate(timeout=120) for process in waiting]
    assert [out for out, _ in printed] == ["42\n", "42\n"]
    assert sum("compiling the test kernels" in err for _, err in printed) == 1
    assert not any(path.is_dir() for path in (tmp_path / "a cache/torch_homo").iterdir())


def test_the_cache_key_depends_on_the_sources_torch_and_the_instruction_set(tmp_path, monkeypatch):
    monkeypatch.setattr(build, "source_root", lambda: tmp_path)
    changes = [
        lambda: (tmp_path / "a.h").write_text("1"),
        lambda: (tmp_path / "a.h").write_text("2"),
        lambda: monkeypatch.setattr(torch, "__version__", "9.9"),
        lambda: monkeypatch.setattr(build, "_cpu_features", lambda: "sse2"),
        lambda: monkeypatch.setattr(build, "architecture", lambda: "generic"),
    ]
    assert len({(change(), build.cpu_library())[1] for change in changes}) == len(changes)


def test_a_failed_build_names_its_log_and_leaves_no_library(tmp_path):
    def fail(name, folder):
        raise RuntimeError("[1/2] c++ ...\na.cpp:1: error: no such thing")

    with pytest.raises(th.BuildError, match=r"broken\.log.*no such thing"):
        build.ensure_built(tmp_path / "broken.so", "test", fail)
    assert not (tmp_path / "broken.so").exists()


def test_without_a_compiler_the_twins_run_after_one_warning(tmp_path, monkeypatch):
    options = {"recipe": "paper", "resolution": 9, "max_iterations": 3, "progress": False}
    history = th.optimize(**options).history
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path))
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setenv("TORCH_HOMO_BACKEND", "auto")
    monkeypatch.setattr(_backend, "_chosen", {})
    make, expected = REFERENCES["random12"]
    with pytest.warns(th.SlowPathWarning, match="no C.. compiler.*install") as warned:
        results = th.homogenize(make()), th.optimize(**options)
    assert len(warned) == 1
    assert error(results[0], expected) < 2e-4
    assert results[1].history == pytest.approx(history, rel=1e-4)
    monkeypatch.setenv("TORCH_HOMO_BACKEND", "native")
    with pytest.raises(th.BuildError, match="compiler"):
        th.homogenize(make())


def test_importing_the_package_loads_no_heavy_dependency():
    heavy = [
        "scipy",
        "PIL",
        "matplotlib",
        "psutil",
        "ninja",
        "torch.utils.cpp_extension",
        "torch._dynamo",
    ]
    script = f"import sys, torch_homo; print([name for name in {heavy} if name in sys.modules])"
    assert python("-c", script).communicate()[0] == "[]\n"


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["avx2", "generic"])
def test_other_instruction_sets(architecture):
    """Builds all three CPU libraries for the instruction set, and runs the numerical tests."""
    if architecture == "avx2" and not torch.backends.cpu.get_cpu_capability().startswith("AVX"):
        pytest.skip("needs AVX2")
    tests = ["tests/backend/test_ops.py", "tests/physics/test_values.py", "-k", "not opcheck"]
    run = python("-m", "pytest", "-q", "-pno:cacheprovider", *tests, TORCH_HOMO_ARCH=architecture)
    printed = run.communicate()[0]
    assert run.returncode == 0, printed

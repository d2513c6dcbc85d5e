"""The CUDA sources under the real nvcc. Nothing here runs on a GPU, or needs one."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch_homo._backend import BuildError, build, cuda
from torch_homo.cli import main

ARCHITECTURES = ["7.5", "8.0", "9.0", "12.0"]

REGISTERED = """
import json, os, sys, torch
from torch_homo._backend import HOST_OPS, OP_NAMES, cuda
from torch_homo.cli import main

def build_listed(part, build=cuda.build_cuda):
    os.environ["TORCH_CUDA_ARCH_LIST"] = ";".join(json.loads(sys.argv[1])[part])
    return build(part)

cuda.build_cuda = build_listed
assert main(["build", "--cuda"]) == 0
has = torch._C._dispatch_has_kernel_for_dispatch_key
print([name for name in OP_NAMES if has(f"torch_homo::{name}", "CUDA") == (name in HOST_OPS)])
"""


@pytest.fixture
def toolkit():
    try:
        return cuda.find_toolkit()
    except BuildError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


KERNELS = {
    "main": [f"{name}_kernel" for name in ("sweep", "cycle", "stiffness", "sensitivity", "update")],
    "phases": ["Lame", "Anisotropic", "Conductor", "components_kernel"],
    "paper": ["GaussSeidel"],
    "packed": ["Gather", "BlockPass", "Energies"],
}


@pytest.mark.parametrize(
    "further",  # the architectures of the libraries besides the main one
    [
        pytest.param(["8.0"], marks=pytest.mark.cuda_build, id="one"),
        pytest.param(ARCHITECTURES, marks=pytest.mark.slow, id="all"),
    ],
)
def test_build_cuda_needs_no_gpu_registers_every_op_and_spills_no_registers(
    further, toolkit, monkeypatch
):
    known = [name for name in ARCHITECTURES if toolkit.version >= (12, 8) or name != "12.0"]
    listed = {part: [n for n in known if part == "main" or n in further] for part in build.PARTS}
    printed = subprocess.check_output(
        [sys.executable, "-c", REGISTERED, json.dumps(listed)],
        cwd=Path(__file__).parents[2],
        text=True,
    )
    assert printed.endswith("[]\n")
    if torch.version.cuda:
        pytest.skip("built and loaded; only the build for a CPU wheel keeps the report of ptxas")
    for part, names in listed.items():
        monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", ";".join(names))
        report = cuda.cuda_library(part).with_suffix(".txt").read_text()
        kernels = re.findall(
            r"entry function '(\w+)' for 'sm_(\d+)'.*?(\d+) bytes spill stores", report, re.S
        )
        single = [
            kernel for kernel in kernels if re.search(r"[a-z]If[EN]", kernel[0])
        ]  # <float...>
        for needed in KERNELS[part]:
            assert len({sm for name, sm, _ in single if needed in name}) == len(names)
        assert [kernel for kernel in single if kernel[2] != "0"] == []


def disassembled(library, toolkit):
    """The sm_80 machine code of each kernel, by its mangled name."""
    folders = [toolkit.home / "bin", *(nvcc.parent for nvcc in cuda._candidates())]
    path = os.pathsep.join([*map(str, folders), os.environ["PATH"]])
    if not (shutil.which("cuobjdump", path=path) and shutil.which("nvdisasm", path=path)):
        pytest.skip("needs the packages nvidia-cuda-cuobjdump and nvidia-cuda-nvdisasm")
    command = ["cuobjdump", "-sass", "-arch", "sm_80", library]
    printed = subprocess.check_output(command, env={**os.environ, "PATH": path}, text=True)
    return dict(part.split("\n", 1) for part in printed.split("Function : ")[1:])


@pytest.mark.cuda_build
def test_a_thread_loads_all_it_needs_before_it_stores(toolkit, monkeypatch):
    known = [name for name in ARCHITECTURES if toolkit.version >= (12, 8) or name != "12.0"]
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", ";".join(known))
    script = "from torch_homo._backend import cuda; cuda.build_cuda()"
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parents[2], check=True)
    kernels = disassembled(cuda.cuda_library(), toolkit)
    for pattern, wanted in (
        ("sweep_kernelIf.*SmoothIf", "(L+SSS)+L*"),
        ("sweep_kernelIf.*ResidualIf", "(L+SSS)+L*"),
        ("update_kernelIf.*AdvanceIf", "(L{16}S{8}|L{8}S{4})+"),  # with u, and without
        ("update_kernelIf.*RedirectIf", "(L{8}S{4})+"),
    ):
        codes = [code for name, code in kernels.items() if re.search(pattern, name)]
        assert codes, pattern
        for code in codes:  # the loads and stores of float32 values in global memory
            order = "".join(re.findall(r"\b([LS])[DT]G\.E(?:\.CONSTANT)? ", code))
            assert re.fullmatch(wanted, order), (pattern, order)


def fake_nvcc(folder, release):
    nvcc = folder / "nvcc"
    nvcc.write_text(
        f"#!/bin/sh\necho 'Cuda compilation tools, release {release}, V0 sm_75 sm_80'\n"
    )
    nvcc.chmod(0o755)
    return nvcc


@pytest.mark.parametrize(
    ("release", "torch_cuda", "listed", "message"),
    [
        (None, None, "8.0", r"no nvcc for CUDA 12 or newer.*cuda extra.*CUDA_HOME"),
        ("12.4", "13.0", "8.0", r"no nvcc for CUDA 13.*is CUDA 12\.4.*cuda extra"),
        ("13.0", "12.6", "8.0", r"no nvcc for CUDA 12.*is CUDA 13\.0\); install that toolkit"),
        (
            "13.0",
            None,
            "6.0",
            r"cannot compile for compute capability 6\.0.*12 for GPUs before 7\.5",
        ),
        ("13.0", None, "8.0; rm x", r"TORCH_CUDA_ARCH_LIST has 'rm'"),
    ],
)
def test_a_missing_or_unfit_compiler_gets_a_remedy(
    release, torch_cuda, listed, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(
        cuda, "_candidates", lambda: [fake_nvcc(tmp_path, release)] if release else []
    )
    monkeypatch.setattr(torch.version, "cuda", torch_cuda)
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path))
    assert main(["build", "--cuda"]) == 1
    assert re.search(message, capsys.readouterr().err)


def test_first_use_builds_for_the_gpus_that_are_there(monkeypatch):
    monkeypatch.delenv("TORCH_CUDA_ARCH_LIST", raising=False)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(
        torch.cuda, "get_device_capability", lambda index: [(8, 6), (12, 0), (8, 6)][index]
    )
    assert cuda.architectures() == ["8.6", "12.0"]

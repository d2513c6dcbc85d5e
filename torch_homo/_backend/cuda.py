"""Finding nvcc and building the CUDA kernels, with or without a GPU."""

from __future__ import annotations

import functools
import importlib.util
import os
import re
import shutil
import subprocess
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch

from . import build
from .build import BuildError

#: Built when there is neither a GPU nor a ``TORCH_CUDA_ARCH_LIST``.
DEFAULT_ARCHITECTURES = "7.5;8.0;9.0;12.0+PTX"


@dataclass(frozen=True)
class Toolkit:
    """An nvcc, and the folder that has its headers and libraries."""

    nvcc: Path
    home: Path
    version: tuple[int, int]

    @property
    def libraries(self) -> Path:
        return next(filter(Path.is_dir, (self.home / "lib64", self.home / "lib")), self.home)


def _run(command: Sequence[object]) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(f"{done.stdout}{done.stderr}\nfrom: {' '.join(map(str, command))}")
    return done.stdout + done.stderr


def _candidates() -> Iterator[Path]:
    if home := os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH"):
        yield Path(home) / "bin" / "nvcc"
    if found := shutil.which("nvcc"):
        yield Path(found)
    if (wheels := importlib.util.find_spec("nvidia")) is not None:
        for folder in wheels.submodule_search_locations or ():
            yield from sorted(Path(folder).glob("cu*/bin/nvcc"), reverse=True)
    yield Path("/usr/local/cuda/bin/nvcc")


def _inspect(nvcc: Path) -> Toolkit | None:
    try:
        release = re.search(r"release (\d+)\.(\d+)", _run([nvcc, "--version"]))
        # The nvcc on PATH may be a link or a script; a dry run tells where the real one lives.
        top = re.search(r"#\$ TOP=(.*)", _run([nvcc, "--dryrun", "-E", "-x", "cu", os.devnull]))
    except (OSError, RuntimeError):
        return None
    if release is None:
        return None
    home = Path(top[1]).resolve() if top else nvcc.resolve().parents[1]
    return Toolkit(nvcc, home, (int(release[1]), int(release[2])))


def find_toolkit() -> Toolkit:
    """The first nvcc to suit this torch: in CUDA_HOME, on PATH, from PyPI or in /usr/local."""
    wanted = int(torch.version.cuda.split(".")[0]) if torch.version.cuda else None
    unfit = []
    for toolkit in filter(None, map(_inspect, _candidates())):
        if toolkit.version[0] == wanted or (wanted is None and toolkit.version[0] >= 12):
            return toolkit
        unfit.append(f"{toolkit.nvcc} is CUDA {toolkit.version[0]}.{toolkit.version[1]}")
    needed = f"CUDA {wanted}, which this torch was built with" if wanted else "CUDA 12 or newer"
    remedy = "install that toolkit and set CUDA_HOME to it"
    if wanted in (None, 13):
        remedy = f'install torch_homo with its cuda extra (pip install ".[cuda]"), or {remedy}'
    raise BuildError(
        f"no nvcc for {needed}, was found{''.join(f' ({u})' for u in unfit[:1])}; {remedy}"
    )


def architectures() -> list[str]:
    """Compute capabilities such as ``8.6`` or ``9.0+PTX``: those asked for, or the GPUs' own."""
    listed = os.environ.get("TORCH_CUDA_ARCH_LIST", "").strip()
    if listed in ("", "native") and torch.cuda.is_available():
        capabilities = set(map(torch.cuda.get_device_capability, range(torch.cuda.device_count())))
        return [f"{major}.{minor}" for major, minor in sorted(capabilities)]
    listed = DEFAULT_ARCHITECTURES if listed in ("", "native") else listed
    names = re.split(r"[;, ]+", listed.strip(";,"))
    for name in names:
        if not re.fullmatch(r"\d+\.\d[af]?(\+PTX)?", name):
            raise BuildError(
                f'TORCH_CUDA_ARCH_LIST has {name!r}; list compute capabilities, as in "8.0;9.0+PTX"'
            )
    return sorted(set(names))


def _gencode_flags(toolkit: Toolkit, names: Sequence[str]) -> list[str]:
    known = _run([toolkit.nvcc, "--list-gpu-code"]).split()
    flags = []
    for name in names:
        number = name.removesuffix("+PTX").replace(".", "")
        if f"sm_{number.rstrip('af')}" not in known:
            raise BuildError(
                f"nvcc {toolkit.version[0]}.{toolkit.version[1]} cannot compile for compute "
                f"capability {name}; it knows {', '.join(known)}. Change TORCH_CUDA_ARCH_LIST, "
                "or use another CUDA version for torch and the toolkit (12 for GPUs before 7.5)"
            )
        flags.append(f"-gencode=arch=compute_{number},code=sm_{number}")
        if name.endswith("+PTX"):
            flags.append(f"-gencode=arch=compute_{number},code=compute_{number}")
    return flags


def _compile_with_cpu_wheel(
    toolkit: Toolkit, sources: Sequence[Path], name: str, folder: Path, flags: list[str]
) -> Path:
    """``cpp_extension`` refuses ``.cu`` files here, though the stable headers need no CUDA torch.

    What ptxas says of each kernel's registers is left beside the library, as a ``.txt`` file.
    """
    from torch.utils import cpp_extension

    common = [toolkit.nvcc, "-std=c++20", "-O3", "-Xptxas=-v", build.TARGET_FLAG, *flags]
    common += ["-DTH_CPU_WHEEL", "-Xcompiler=-fPIC,-fvisibility=hidden"]
    common += [f"-I{path}" for path in cpp_extension.include_paths()]
    if os.environ.get("CXX"):
        common += ["-ccbin", build.host_compiler()]
    library = folder / f"{name}.so"
    objects = {folder / f"{source.stem}.o": source for source in sources}
    jobs = int(os.environ.get("MAX_JOBS") or os.cpu_count() or 1)
    common.append(f"--threads={max(1, jobs // len(sources))}")
    with ThreadPoolExecutor(jobs) as pool:
        printed = "".join(
            pool.map(lambda out: _run([*common, "-c", objects[out], "-o", out]), objects)
        )
    folders = [f"-L{path}" for path in (toolkit.libraries, *cpp_extension.library_paths())]
    links = ["-ltorch_cpu", "-lcudart_static", "-ldl", "-lrt", "-lpthread"]
    _run([build.host_compiler(), "-shared", *objects, *folders, *links, "-o", library])
    (folder.parent / f"{name}.txt").write_text(printed)
    return library


def _compile_with_cuda_wheel(
    toolkit: Toolkit, sources: Sequence[Path], name: str, folder: Path, flags: list[str]
) -> Path:
    from torch.utils import cpp_extension

    # The toolkit from PyPI has the runtime only under its versioned name, unknown to -lcudart.
    for runtime in sorted(toolkit.libraries.glob("libcudart.so.*"))[:1]:
        (folder / "libcudart.so").symlink_to(runtime)
    defines = [flag for flag in flags if flag.startswith("-D")]
    found, cpp_extension.CUDA_HOME = cpp_extension.CUDA_HOME, str(toolkit.home)
    try:
        return build.build_extension(
            name,
            folder,
            sources,
            extra_cflags=["-O2", "-fvisibility=hidden", build.TARGET_FLAG, *defines],
            extra_cuda_cflags=["-O3", "-Xcompiler=-fvisibility=hidden", *flags],
            extra_ldflags=["-L."],
        )
    finally:
        cpp_extension.CUDA_HOME = found


def cuda_library(part: str = "main") -> Path:
    """Where a CUDA library is, or will be. Once it is built, nvcc is no longer needed."""
    return build.library_path(f"cuda_{part}", architectures())


def build_cuda(part: str = "main") -> Path:
    """Build a CUDA library if need be, and load it after the CPU one that has the schemas."""
    library = cuda_library(part)
    if not library.exists():
        toolkit = find_toolkit()
        flags = [*_gencode_flags(toolkit, architectures()), "-DUSE_CUDA", *build.defines(part)]
        compiler = _compile_with_cuda_wheel if torch.version.cuda else _compile_with_cpu_wheel
        compile_in = functools.partial(compiler, toolkit, build.sources("cuda", part), flags=flags)
        build.build_cpu()
        build.ensure_built(library, build.PARTS[part].format("CUDA"), compile_in)
    build.build_cpu()
    build.load(library)
    return library

"""Compiling the kernels on first use, into a cache that survives killed and concurrent builds.

A library is built in a folder of its own and then renamed into place, so a file with the final name
is always whole. An OS lock, which dies with its holder, lets one process build while others wait.
"""

from __future__ import annotations

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch

#: Flags for each value of ``TORCH_HOMO_ARCH``.
ARCHITECTURES = {
    "native": ["-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"],
    "avx2": ["-march=haswell"],
    "generic": [],
}

#: The oldest torch whose stable ABI the sources may use.
TARGET_FLAG = "-DTORCH_TARGET_VERSION=0x020d000000000000"

#: The libraries of a device, and their names in messages. Many programs need only the first.
PARTS = {
    "main": "{} kernels",
    "phases": "{} kernels of several phases and of conduction",
    "paper": "{} kernels of the paper's scheme",
    "packed": "{} kernels of hard and of mostly void cells",
}

#: The source files of each library. A device need not have all of them.
_STEMS = {
    "main": "bundle cycle energy march passes register stencils sums threads vectors",
    "phases": "bundle components cycle energy march passes phases sums threads",
    "paper": "paper threads",
    "packed": "hierarchy packed sums threads",
}

#: Builds a library of the given name in the given folder, and returns its path.
Compiler = Callable[[str, Path], Path]


class BuildError(RuntimeError):
    """The native kernels could not be compiled."""


def source_root() -> Path:
    """``csrc/``: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "csrc" if (package / "csrc").is_dir() else package.parent / "csrc"


def cache_root() -> Path:
    """Where libraries are kept: under ``TORCH_EXTENSIONS_DIR``, or torch's usual folder."""
    caches = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    root = os.environ.get("TORCH_EXTENSIONS_DIR") or caches / "torch_extensions"
    return Path(root).expanduser().absolute() / "torch_homo"


def architecture() -> str:
    """The instruction set to compile for."""
    name = os.environ.get("TORCH_HOMO_ARCH") or "native"
    if name not in ARCHITECTURES:
        raise ValueError(
            f"TORCH_HOMO_ARCH is {name!r}; set it to one of {', '.join(ARCHITECTURES)}"
        )
    return name


def host_compiler() -> str:
    """The C++ compiler that ``torch.utils.cpp_extension`` will call."""
    return os.environ.get("CXX") or "c++"


def _cpu_features() -> str:
    """The CPU's instruction sets, so that machines that share a cache get separate libraries."""
    try:
        with open("/proc/cpuinfo") as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.processor()} {torch.backends.cpu.get_cpu_capability()}"


def library_path(kind: str, settings: Iterable[str]) -> Path:
    """The cache entry for today's sources and torch, built with ``settings``."""
    digest = hashlib.sha256("\0".join([torch.__version__, platform.machine(), *settings]).encode())
    root = source_root()
    for path in sorted(root.rglob("*")):
        if path.suffix in (".h", ".cpp", ".cu", ".cuh"):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return cache_root() / f"torch_homo_{kind}_{digest.hexdigest()[:16]}.so"


def _say(message: str) -> None:
    print(f"torch_homo: {message}", file=sys.stderr, flush=True)


def ensure_built(library: Path, what: str, compile_in: Compiler) -> Path:
    """Build ``library`` unless it is there already."""
    if library.exists():
        return library
    from filelock import FileLock, Timeout

    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        lock = FileLock(library.with_suffix(".lock"))
        try:
            lock.acquire(timeout=0)
        except Timeout:
            _say(f"waiting for another process to compile the {what}")
            lock.acquire()
        try:
            if not library.exists():
                _build(library, what, compile_in)
        finally:
            lock.release()
    except OSError as error:
        raise BuildError(
            f"cannot build in {library.parent} ({error}); "
            f"set TORCH_EXTENSIONS_DIR to a writable folder"
        ) from error
    return library


def _build(library: Path, what: str, compile_in: Compiler) -> None:
    # The compilers of a killed build may still be writing, so its folder is never used again.
    for abandoned in library.parent.glob(f"{library.stem}.build-*"):
        shutil.rmtree(abandoned, ignore_errors=True)
    _say(f"compiling the {what} (once; kept in {library.parent})")
    start = time.perf_counter()
    folder = Path(tempfile.mkdtemp(prefix=f"{library.stem}.build-", dir=library.parent))
    try:
        built = compile_in(library.stem, folder)
        with open(built, "rb") as file:
            os.fsync(file.fileno())
        os.replace(built, library)
    except (RuntimeError, subprocess.SubprocessError) as error:
        log = library.with_suffix(".log")
        log.write_text(str(error))
        cause = next((line for line in str(error).splitlines() if "error" in line), "").strip()
        raise BuildError(f"the {what} did not compile; {log} has the output. {cause}") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)
    _say(f"compiled in {time.perf_counter() - start:.0f} s")


def build_extension(name: str, folder: Path, sources: Iterable[Path], **flags: Any) -> Path:
    """Compile and load a library with ``torch.utils.cpp_extension``."""
    import ninja
    from torch.utils import cpp_extension

    path = os.environ.get("PATH", os.defpath)
    # ninja is not on PATH in a virtual environment that was not activated.
    os.environ["PATH"] = os.pathsep.join([path, ninja.BIN_DIR])
    try:
        built = cpp_extension.load(
            name,
            [str(source) for source in sources],
            build_directory=str(folder),
            is_python_module=False,
            **flags,
        )
    finally:
        os.environ["PATH"] = path
    _loaded.add(name)
    return Path(built)


_loaded: set[str] = set()


def load(library: Path) -> None:
    """Register a library's ops, unless building it just did."""
    if library.stem in _loaded:
        return
    try:
        torch.ops.load_library(str(library))
    except OSError as error:
        raise BuildError(
            f"cannot load {library} ({error}); delete it to have it rebuilt"
        ) from error
    _loaded.add(library.stem)


def _cpu_flags() -> list[str]:
    return [
        "-O3",
        "-ffp-contract=fast",
        "-fvisibility=hidden",
        TARGET_FLAG,
        *ARCHITECTURES[architecture()],
    ]


def sources(device: str, part: str) -> list[Path]:
    """The files of one of the :data:`PARTS`, for ``"cpu"`` or ``"cuda"``."""
    root = source_root()
    files = [path for path in sorted((root / device).iterdir()) if path.suffix in (".cpp", ".cu")]
    schemas = [root / "ops.cpp"] if (device, part) == ("cpu", "main") else []
    return [path for path in files if path.stem in _STEMS[part].split()] + schemas


def defines(part: str) -> list[str]:
    """The flags that choose a part's laws; see ``csrc/device.h``."""
    return ["-DTH_PHASES"] if part == "phases" else []


def cpu_library(part: str = "main") -> Path:
    """Where a CPU library is, or will be."""
    return library_path(f"cpu_{part}", [*_cpu_flags(), _cpu_features()])


def build_cpu(part: str = "main") -> Path:
    """Build a CPU library if need be, and load it. The main one, with the schemas, comes first."""
    library = cpu_library(part)
    if not library.exists() and shutil.which(shlex.split(host_compiler())[0]) is None:
        raise BuildError(
            f"no C++ compiler ({host_compiler()!r}) was found; install g++ or clang, or set CXX"
        )

    def compile_in(name: str, folder: Path) -> Path:
        flags = _cpu_flags() + defines(part)
        return build_extension(name, folder, sources("cpu", part), extra_cflags=flags)

    load(ensure_built(library, PARTS[part].format("CPU"), compile_in))
    return library

"""Writing a file so that a crash or a full disk leaves the old one whole."""

from __future__ import annotations

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file beside ``path``, which replaces ``path`` if the block succeeds.

    The temporary file has the same extension. Missing folders are made, a symbolic link is written
    through, and an earlier file's permissions are kept.
    """
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise IsADirectoryError(errno.EISDIR, "This is a folder, not a file", os.fspath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{os.fspath(path)} is a device or a pipe; write to an ordinary file")
    aside = _beside(target)
    try:
        with _errors_naming(path):
            _make_parents(target)
            aside.touch(exist_ok=False)
            yield aside
            _flush(aside)
            if target.exists():
                shutil.copymode(target, aside)
            os.replace(aside, target)
    finally:
        with contextlib.suppress(OSError):
            aside.unlink()
    with contextlib.suppress(OSError):  # not every system can flush a folder
        _flush(target.parent)


def write_file(path: PathLike, content: str | bytes) -> None:
    """Replace the file by ``content``, as :func:`replacing` does. Text is written as UTF-8."""
    with replacing(path) as aside:
        aside.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)


@contextlib.contextmanager
def replacing_folder(path: PathLike) -> Iterator[Path]:
    """:func:`replacing` for a folder of files. Everything in the old folder is deleted."""
    target = Path(os.path.realpath(path))
    aside, old = _beside(target), _beside(target)
    try:
        with _errors_naming(path):
            _make_parents(aside / "file")
            yield aside
            for file in aside.iterdir():
                _flush(file)
            if target.is_dir():
                target.rename(old)
            aside.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        for folder in (aside, old):
            shutil.rmtree(folder, ignore_errors=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix[:16]}")


def _make_parents(target: Path) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except FileExistsError as error:
        raise NotADirectoryError(errno.ENOTDIR, "Its folder's name is taken by a file") from error


def _flush(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextlib.contextmanager
def _errors_naming(path: PathLike) -> Iterator[None]:
    """Make an error name the file that was asked for, and not the temporary one."""
    try:
        yield
    except OSError as error:
        if error.errno and (error.filename is None or ".partial-" in str(error.filename)):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise

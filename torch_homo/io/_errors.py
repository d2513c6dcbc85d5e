"""The error for a file that cannot be read, and the phrases of its messages."""

from __future__ import annotations

import contextlib
import importlib
from collections.abc import Iterator, Sequence
from typing import Any

COPY_AGAIN = "copy or export it again"
INSTALL = 'the extra "formats" has it: pip install "torch_homo[formats]"'
#: What stands for an option's value in a message. For the other options it is N.
_PLACEHOLDERS = {"dataset": "NAME", "shape": "NXxNYxNZ", "dtype": "TYPE"}


class BadFile(ValueError):
    """Why a file cannot be read. The message continues a sentence that starts with its name."""


def option(name: str, value: str = "") -> str:
    """An option for an error message, as the command line spells it and as Python does."""
    value = value or _PLACEHOLDERS.get(name, "N")
    return f"--{name.replace('_', '-')} {value} ({name}= in Python)"


def damaged(cause: str) -> BadFile:
    """The error for a file that is truncated or corrupt."""
    return BadFile(f"is truncated or damaged ({cause}); {COPY_AGAIN}")


@contextlib.contextmanager
def library_errors() -> Iterator[None]:
    """Report any error of a third-party parser as a damaged file, since it may raise anything."""
    try:
        yield
    except (BadFile, MemoryError, ImportError, PermissionError):
        raise
    except Exception as error:
        raise damaged(" ".join(str(error).split())[:200] or type(error).__name__) from error


def size_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def listing(names: Sequence[str]) -> str:
    """The first few names, quoted, for an error message."""
    more = f" and {len(names) - 8} more" if len(names) > 8 else ""
    return ", ".join(repr(name[:80]) for name in names[:8]) + more


def library(module: str, package: str, format: str) -> Any:
    """Import the optional library that a format needs."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise BadFile(f"is {format}, which needs the package {package}; {INSTALL}") from error

"""What the commands print on standard error, and the library's messages in terms of flags.

The library names Python arguments in its errors, warnings and notes. A message that should name a
flag on the command line writes ``name=``, ``name=value`` or ``name={label: value}``, and its
argument is listed in ``_ARGUMENTS``.
"""

from __future__ import annotations

import contextlib
import functools
import re
import sys
import warnings
from collections.abc import Iterator

from tqdm import tqdm

from ..design.result import DesignWarning

#: The flags for the properties of a material, and how a message spells the value of each.
PROPERTIES = {"material": "E,NU", "conductivity": "K", "expansion": "ALPHA"}

_ARGUMENTS = (
    "threshold|penalty|invert|crop|mirror|strain|material|conductivity|expansion|symmetry|physics"
    "|recipe|filtering|radius|kernel|move|damping|stop_threshold|bounds|max_resolution|error"
    "|drain|resolution|objective|yield_stress|stress|direction|min_strength"
)
_ARGUMENT = re.compile(
    rf"(?<![^\s(])({_ARGUMENTS})="  # the name, at the start of a word
    r"(?:\{(\S+): )?'?([\w.+-]*?)['}]?"  # any label, and the value without its quotes
    r"(?=[\s,;)]|$|(?<!\.)\.(?:\s|$))"  # the end of the word, so that a path is left alone
)
#: The few phrases that differ by more than the spelling of an argument.
_PHRASES = {
    "pass resume=False.*": "pass --force instead of --resume",
    ", invert=True": " invert=True",
    "corner_contacts=False": "--no-corner-contacts",
    "orientation=": "--orientations",
    "other arguments": "other flags",
    r"\b(giving|and) (\w+)(?= .*selects the paper's recipe)": r"\1 \2=",
}


def flag(name: str) -> str:
    """The flag for an argument, such as ``--max-iterations`` for ``max_iterations``."""
    return f"--{name.replace('_', '-')}"


def as_flags(text: str) -> str:
    """A message of the library, with flags in place of Python arguments."""

    def as_flag(match: re.Match[str]) -> str:
        name, label, value = match.groups()
        spellings = {"...": PROPERTIES.get(name), "None": "void" if label else "none", "True": ""}
        value = spellings.get(value, value)
        return f"{flag(name)} {f'{label}={value}' if label else value}".strip()

    for phrase, replacement in _PHRASES.items():
        text = re.sub(phrase, replacement, text)
    return _ARGUMENT.sub(as_flag, text)


@contextlib.contextmanager
def in_flags(file: str = "the scan") -> Iterator[None]:
    """Around calls of the library: errors name flags, and each warning is printed once as a note.

    ``file`` takes the place of the words "the scan" in an error.
    """
    note_once = functools.cache(note)  # every run of a sweep would repeat a warning
    with warnings.catch_warnings(action="ignore", category=DesignWarning):  # the result has these
        warnings.showwarning = lambda message, *_, **__: note_once(one_line(as_flags(str(message))))
        try:
            yield
        except (ValueError, MemoryError) as error:
            error.args = (as_flags(str(error)).replace("the scan", file, 1),)
            raise


def one_line(text: str) -> str:
    """``text`` with line breaks and terminal codes escaped; a name from a user may hold them."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def note(text: str) -> None:
    """Print something that ``--quiet`` must not hide, above any progress bar."""
    tqdm.write(f"note: {text}", sys.stderr, nolock=True)

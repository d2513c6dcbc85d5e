"""Which images in a folder make up one stack, and in which order, going by their names."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

from .._errors import BadFile, listing
from .._request import Request

_NUMBER = re.compile(r"\d+")
#: What precedes the number of a slice, and what precedes that of a channel or a time.
_BEFORE_SLICE = re.compile(r"(?<![a-z])(z|slice|sl|layer)[\W_]?$")
_BEFORE_OTHER = re.compile(r"(?<![a-z])(c|ch|channel|t|time|w)[\W_]?$")


def series(images: list[Path], request: Request) -> tuple[list[Path], list[str]]:
    """The files of the stack in order, and a note that lists any images that were left out."""
    images = sorted(images, key=_natural)
    stacks = {pattern: files for pattern, files in _groups(images) if len(files) > 1}
    asked = (request.dataset or "").lower()
    if "*" in asked and asked not in stacks:  # a pattern of the user's own
        pattern = re.compile(".*".join(map(re.escape, asked.split("*", 8))))
        if files := [file for file in images if pattern.fullmatch(file.name.lower())]:
            stacks[asked] = files
    if not stacks:
        numbered = [file for file in images if _NUMBER.search(file.stem)]
        if (len(images) == 1 and not numbered) or len({f.suffix.lower() for f in images}) > 1:
            raise BadFile("is a folder with no series of slices; name a file in it")
        note = "the slices have no common numbering, and are sorted by name"
        return images, [note] if len(images) > 1 else []
    files = stacks[asked if asked in stacks else request.choose(dict.fromkeys(stacks, 3), "series")]
    _check_numbers(files)
    taken = set(files)
    strays = [file.name for file in images if file not in taken]
    return files, [f"left out, as not named like the slices: {listing(strays)}"] * bool(strays)


def _natural(file: Path) -> list[tuple[str, int]]:
    """A sort key that compares numbers by value, so that slice2 comes before slice10."""
    parts = re.findall(r"(\D*)(\d*)", file.stem.lower())
    return [(text, int(digits or -1)) for text, digits in parts]


def _numbers(files: list[Path]) -> list[tuple[int, ...]]:
    """For each place of a number in the names, its value in each file."""
    return list(zip(*(map(int, _NUMBER.findall(file.stem)) for file in files), strict=False))


def _groups(images: list[Path]) -> Iterator[tuple[str, list[Path]]]:
    """The files that differ only in the number of the slice, which their pattern has a * for."""
    alike: dict[str, list[Path]] = {}
    for file in images:
        alike.setdefault((_NUMBER.sub("*", file.stem) + file.suffix).lower(), []).append(file)
    for pattern, files in alike.items():
        before, counts = pattern.split("*"), [len(set(each)) for each in _numbers(files)]
        ranks = [
            (n > 1, bool(_BEFORE_SLICE.search(text)), not _BEFORE_OTHER.search(text), n, place)
            for place, (text, n) in enumerate(zip(before, counts, strict=False))
        ]
        place, groups = max(ranks)[-1] if ranks else -1, dict[str, list[Path]]()
        for file in files:
            parts = re.split(r"(\d+)", file.stem)
            parts[2 * place + 1 : 2 * place + 2] = "*" * bool(ranks)
            groups.setdefault(("".join(parts) + file.suffix).lower(), []).append(file)
        # A second number may change with the slice's own, as a time of day or a height does.
        in_step = len(groups) > len(files) / 2 and len(files) in counts
        yield from [(pattern, files)] if in_step else groups.items()


def _check_numbers(files: list[Path]) -> None:
    """Raise if the files' numbers show a repeated or a missing slice."""
    numbers = max(_numbers(files), key=lambda each: len(set(each)), default=())
    steps = [after - before for before, after in itertools.pairwise(numbers)]
    for step, (before, after) in zip(steps, itertools.pairwise(files), strict=False):
        if step == 0 or (step < 0 < max(steps)):
            raise BadFile(
                f"has one slice twice, or two series, at {before.name} and {after.name}; remove one"
            )
        if step > min(steps) > 0:
            raise BadFile(
                f"has a slice missing between {before.name} and {after.name}; add it, or number "
                "the files evenly"
            )

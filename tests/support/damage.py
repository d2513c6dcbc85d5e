"""Seeded damage to a file, for the parsers that the package has of its own."""

import random
import re

import torch_homo.io as tio

_WORDS = [
    b"\xff" * 8,
    b"\0" * 8,
    b"\xff\xff\xff\x7f",
    b"\0\0\0\x80",
    b"\0\0\xc0\x7f",
    b"\0\x10\0\0",
]
_TEXT = [b"-1", b"0", b"1e999", b"nan", b"9" * 30, b"", b" ", b"<", b'"', b"%", b",", b"\n", b"="]


def damaged(content, rng, spots):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, how = rng.choice(spots), rng.randrange(6)
        if how == 0:
            del data[at + 1 :]
        elif how == 1:
            del data[at : at + rng.randrange(1, 9)]
        elif how == 2:
            data[at : at + 1] = rng.randbytes(1)
        elif how == 3:
            word = rng.choice(_WORDS)
            data[at : at + len(word)] = word
        elif how == 4 and at < len(data):
            data[at] ^= 1 << rng.randrange(8)
        else:
            data[at:] = re.sub(rb"[\d.]+", rng.choice(_TEXT), data[at:], count=1)
    return bytes(data)


def fuzz(path, content, rounds, **options):
    """Each damaged copy gives a field within the limit, or a message of ours. Counts the latter."""
    rng, messages = random.Random(len(content)), []
    # Most of an OpenVDB file is masks of zeros.
    spots = [at for at in range(len(content)) if any(content[max(at - 8, 0) : at + 8])]
    for _ in range(rounds):
        path.write_bytes(damaged(content, rng, spots[: rng.choice([600, None])]))
        try:
            values = tio.read(path, max_voxels=10**6, **options).values
        except ValueError as error:
            messages.append(str(error))
        else:
            assert values.ndim == 3
            assert 0 < values.size <= 10**6
    assert [text for text in messages if not text.startswith(f"{path} ") or "\n" in text] == []
    return len(messages)

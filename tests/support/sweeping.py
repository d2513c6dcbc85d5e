"""What the tests of sweeps share."""

import csv
import time
from pathlib import Path

TINY = {"resolution": 8, "recipe": "paper", "max_iterations": 4, "move": 0.2, "progress": False}


def table(folder):
    with open(Path(folder, "table.csv"), encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def contents(folder):
    files = (path for path in Path(folder).rglob("[!.]*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


class Steps(list):
    """A callback that lists the steps, and raises before it would list more than ``most``."""

    def __init__(self, most=None, error=KeyboardInterrupt):
        self.most, self.error = most, error

    def __call__(self, snapshot):
        if len(self) == self.most:
            self.most = None
            raise self.error
        self.append(snapshot.step)


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)

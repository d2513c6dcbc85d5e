"""The calls behind the folder ``screen-stage``, whose files have the stage that 0.1.0 named "heat".

The folder was written by commit 96af20a, by running this in a checkout of it:

    PYTHONPATH=path/to/tests python -m released.screen_stage
"""

import contextlib
from pathlib import Path

import torch_homo as th

from .cases import Stop

FOLDER = Path(__file__).with_name("screen-stage")
SHARED = {"resolution": 8, "starts": 1, "max_iterations": 24, "physics": "both"}
SHARED |= {"checkpoint_interval": 0, "progress": False}
#: The stage "search" has 9 steps, and each start takes 4 in the next stage. So the run stops in the
#: middle of that stage's second start.
STOP = 15


def stop(snapshot):
    if snapshot.step == STOP:
        raise Stop


def run(path, callback=None):
    return th.optimize(volume=0.5, checkpoint=path, callback=callback, **SHARED)


def sweep(folder, seeds, callback=None):
    return th.sweep(folder, "bulk", 0.5, seeds, callback=callback, **SHARED)


if __name__ == "__main__":
    FOLDER.mkdir()
    with contextlib.chdir(FOLDER):
        with contextlib.suppress(Stop):
            run("run.npz", stop)
        sweep("sweep", 1)
        with contextlib.suppress(Stop):
            sweep("sweep", 2, stop)
        Path("sweep/.lock").unlink(missing_ok=True)

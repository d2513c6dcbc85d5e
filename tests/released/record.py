"""Records a release: its interface, and files that it writes, with the values that it gets.

Run it in a clean checkout of the released commit, so that ``torch_homo`` is that release's:

    git worktree add ../release COMMIT
    tests=$PWD/tests
    cd ../release
    PYTHONPATH=$tests python -m released.record interface    # rewrites interface.json
    PYTHONPATH=$tests python -m released.record fixtures v2  # makes the folder v2

Record the interface only with a release that passes the tests against the old record. Fixtures are
never recorded again: each version gets a new folder, in which ``test_stored.py`` finds it.
``interface.json`` and ``v1`` are those of commit 96af20a.
"""

import argparse
import contextlib
import dataclasses
import importlib
import inspect
import json
import os
import pickle
import shutil
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
import tqdm

import torch_homo as th
from torch_homo.cli import main

from . import cases, interface

PACKAGES = ("", ".io", ".plot", ".properties", ".sweeps")
#: The variables that the docs name and that the package itself reads.
ENVIRONMENT = (
    "CUDA_HOME",
    "CXX",
    "MAX_JOBS",
    "TORCH_CUDA_ARCH_LIST",
    "TORCH_EXTENSIONS_DIR",
    "TORCH_HOMO_ARCH",
    "TORCH_HOMO_BACKEND",
    "TORCH_HOMO_TIMEOUT",
)


def home_of(thing):
    return f"{thing.__module__}.{thing.__qualname__}"


def record_interface():
    exports = {"torch_homo.cli.main": home_of(main)}
    for package in (f"torch_homo{each}" for each in PACKAGES):
        module = importlib.import_module(package)
        exports |= {f"{package}.{n}": home_of(getattr(module, n)) for n in module.__all__}
    with tempfile.TemporaryDirectory() as folder:  # classes that users only get in results
        (run,) = th.sweep(folder, resolution=8, max_iterations=1, progress=False).runs
        results = [home_of(type(each)) for each in (run.job, run.design().steps[0])]
    things = {home: interface.find(home) for home in sorted({*exports.values(), *results})}
    record = {
        "exports": exports,
        "definitions": {home: interface.describe(thing) for home, thing in things.items()},
        "members": {
            f"{home}.{name}": interface.describe_member(thing, name)
            for home, thing in things.items()
            for name in _members(thing)
        },
        "flags": {
            f"{command} {name}": about
            for command, parser in interface.command_parsers().items()
            for name, about in interface.describe_flags(parser).items()
        },
    }
    parts = []
    for title, entries in record.items():
        lines = [f"    {json.dumps(key)}: {json.dumps(entry)}" for key, entry in entries.items()]
        parts.append(f'  "{title}": {{\n' + ",\n".join(lines) + "\n  }")
    parts.append(f'  "environment": {json.dumps(ENVIRONMENT)}')
    interface.RECORD.write_text("{\n" + ",\n".join(parts) + "\n}\n")


def _members(thing):
    """The public methods and properties that the package gives a class. Fields are not these."""
    if not inspect.isclass(thing):
        return []
    about = interface.describe(thing)
    names = {name for base in filter(interface.is_ours, thing.__mro__) for name in vars(base)}
    names -= {*about.get("fields", ()), *about.get("tuple", ())}
    return sorted(name for name in names if name[0] != "_")


@contextlib.contextmanager
def _interrupted(steps):
    """Press Ctrl-C as the progress bar counts one step more than these."""
    left = iter(range(steps))

    def update(bar, *runs):
        if not runs and next(left, None) is None:
            raise KeyboardInterrupt

    with mock.patch.object(tqdm.tqdm, "update", update):
        yield


@contextlib.contextmanager
def _in_a_copy(name):
    """Go on with a fixture elsewhere, so that it stays unfinished here."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(name, Path(folder, name))
        with contextlib.chdir(folder):
            yield


def _stored_search(checkpoint):
    with np.load(checkpoint) as arrays:
        return json.loads(str(arrays["state"]))["search"]


def _design_arrays(folder):
    with np.load(f"{folder}/design.npz") as arrays:
        return cases.plain(dict(arrays))


def record_commands():
    assert main(cases.FINISHED) == 0
    for bulky in ("design.png", "design.stl", "report.html"):
        Path("finished", bulky).unlink()
    with _interrupted(5):
        assert main(cases.UNFINISHED) == 130
    unfinished = {"step": _stored_search("unfinished/checkpoint.npz")["count"]}
    with _in_a_copy("unfinished"):
        assert main(["optimize", "--resume", "--quiet", "--output", "unfinished"]) == 0
        unfinished |= _design_arrays("unfinished")
        unfinished["settings"] = json.loads(Path("unfinished/settings.json").read_text())
    return {"finished": _design_arrays("finished"), "unfinished": unfinished}


def _stop(name, **more):
    stage, steps, arguments = cases.CHECKPOINTS[name]
    seen = []

    def callback(snapshot):
        seen.append(snapshot.stage)
        if seen.count(stage) > steps:  # this step is not saved
            raise cases.Stop

    more |= {"checkpoint": f"checkpoints/{name}.npz", "checkpoint_interval": 0}
    with contextlib.suppress(cases.Stop):
        th.optimize(**arguments, **more, callback=callback, progress=False)
        raise AssertionError(f"{name} ended before it was stopped: {seen}")


def _stop_on_two_ranks(rank, store):
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=2)
    _stop("two-ranks", group=dist.group.WORLD)
    dist.destroy_process_group()


def record_checkpoint(name):
    if name == "two-ranks":  # the file then has each field in two parts
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_stop_on_two_ranks, (f"{folder}/store",), nprocs=2)
    else:
        _stop(name)
    path, seen = f"checkpoints/{name}.npz", []
    with _in_a_copy("checkpoints"):
        arguments = cases.CHECKPOINTS[name][2]
        design = th.optimize(**arguments, checkpoint=path, callback=seen.append, progress=False)
    search = _stored_search(path)
    assert seen[0].step == search["count"] > 0
    runs = search["waiting"] + search["done"]
    return {
        "next": [[each.step, each.stage, each.objective] for each in seen[:3]],
        "seconds": [run["steps"][0]["seconds"] for run in runs if run["steps"]],
        "objective": design.history[-1],
        "volume": design.volume,
        "settings": design.settings,
    }


def _finish_sweep(name, finish):
    Path(name, ".lock").unlink(missing_ok=True)
    under_way = {
        path.stem: [step["seconds"] for step in _stored_search(path)["waiting"][0]["steps"]]
        for path in Path(name).glob("checkpoints/*.npz")
    }
    assert under_way
    assert all(under_way.values())
    ended = {path.stem for path in Path(name).glob("runs/*.npz")} - under_way.keys()
    with _in_a_copy(name):
        runs = {run.path.stem: run for run in finish().runs}
        finished = {
            path: cases.plain({"run": run, "design": run.design()})
            for path, run in runs.items()
            if path in ended
        }
    assert 0 < len(finished) < len(runs) - len(under_way)
    values = {path: run.value for path, run in runs.items()}
    return {"finished": finished, "under way": under_way, "values": values}


def record_sweeps():
    with _interrupted(9):
        assert main(cases.SWEEP) == 130
    begun = []

    def callback(snapshot):
        """The first run finishes, the second fails, the third is stopped, the last never begins."""
        begun.extend([True] * (snapshot.step == 0))
        if snapshot.step == 3 and len(begun) > 1:
            raise RuntimeError("a failure") if len(begun) == 2 else cases.Stop

    # A failed run stores its traceback, whose frames would name this computer's folders.
    no_frames = mock.patch.object(traceback, "format_exc", return_value="RuntimeError: a failure\n")
    with contextlib.suppress(cases.Stop), no_frames:
        cases.python_sweep(callback)
    return {
        "sweep-command": _finish_sweep("sweep-command", cases.command_sweep),
        "sweep-python": _finish_sweep("sweep-python", cases.python_sweep),
    }


def record_module(name):
    module = cases.MODULES[name][0]()
    with torch.no_grad():  # as training would, so that a state dict differs from a new module's
        for parameter in module.parameters():
            parameter.mul_(1.1).add_(0.003)
    expected = cases.use_module(name, module)
    torch.save(module, f"modules/{name}.pt")
    torch.save(module.state_dict(), f"modules/{name}-state.pt")
    return expected


def record_optimizer(name):
    optimizer = cases.OPTIMIZERS[name](cases.field().requires_grad_())
    rho = cases.take_steps(optimizer, 3)
    torch.save(optimizer, f"optimizers/{name}.pt")
    torch.save({"rho": rho, "state": optimizer.state_dict()}, f"optimizers/{name}-state.pt")
    excess = getattr(optimizer, "excess", None)
    return {"excess": excess, "rho": cases.take_steps(optimizer, 2)}


def record_results():
    seen, cell = [], th.Homogenizer()
    short = {"resolution": 8, "volume": 0.5, "max_iterations": 4, "physics": "both"}
    design = th.optimize(**short, progress=False, callback=seen.append)
    cell(cases.field())
    with _in_a_copy("sweep-command"):
        sweep = cases.command_sweep()
    results = {
        "design": design,
        "report": cell.report,
        "local fields": th.local_fields(cases.field(size=4), [1e-3, 0, 0, 0, 0, 2e-3]),
        "connectivity": th.connectivity(design.solid),
        # A snapshot's two functions are local ones, which pickle refuses.
        "snapshot": dataclasses.replace(seen[-1], density=None, sensitivity=None),
        "sweep": sweep,
        "job": sweep.runs[0].job,
        "moduli": th.hashin_shtrikman_bounds(0.3),
        "volume": th.io.read("finished/design.vdb"),
        "materials": cases.materials(),
        "solver": th.Solver.paper(accuracy=1e-5),
    }
    Path("results.pickle").write_bytes(pickle.dumps(results, protocol=4))
    matrices = [each.matrix() for each in results["materials"]]
    return cases.plain({"results": results, "matrices": matrices})


def record_fixtures(version):
    folder = Path(__file__).with_name(version)
    folder.mkdir()
    with contextlib.chdir(folder):  # files are named relative to it, so they hold no other paths
        for part in ("checkpoints", "modules", "optimizers"):
            Path(part).mkdir()
        expected = {
            **record_commands(),
            **record_sweeps(),
            **record_results(),
            "checkpoints": {name: record_checkpoint(name) for name in cases.CHECKPOINTS},
            "modules": {name: record_module(name) for name in cases.MODULES},
            "optimizers": {name: record_optimizer(name) for name in cases.OPTIMIZERS},
        }
        torch.save(expected, "expected.pt")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    what = parser.add_subparsers(dest="what", required=True)
    what.add_parser("interface")
    what.add_parser("fixtures").add_argument("version", help="the new folder, such as v2")
    options = parser.parse_args()
    print(f"recording {Path(th.__file__).parent}")
    warnings.simplefilter("ignore", th.DesignWarning)  # runs this short miss their goals
    if options.what == "interface":
        record_interface()
    else:
        record_fixtures(options.version)

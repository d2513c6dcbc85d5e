"""A program written against the released functions, classes, arguments or flags keeps working.

``interface.json`` is the release's interface. Additions pass; a removal or a change fails.
"""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_homo as th
from torch_homo.cli import main

from . import interface

RELEASED = json.loads(interface.RECORD.read_text())
COMMANDS = sorted({key.rpartition(" ")[0] for key in RELEASED["flags"]})


@pytest.mark.parametrize(("path", "home"), RELEASED["exports"].items())
def test_a_name_is_still_exported_and_still_where_it_was_defined(path, home):
    """Pickles name a class by the module that defined it, and so do some programs' imports."""
    assert interface.find(path) is interface.find(home)
    package, _, name = path.rpartition(".")
    if package != "torch_homo.cli":  # which has no __all__
        assert name in importlib.import_module(package).__all__


@pytest.mark.parametrize("home", RELEASED["definitions"])
def test_a_function_or_class_takes_and_has_what_it_did(home):
    now = interface.describe(interface.find(home))
    assert interface.breaks(RELEASED["definitions"][home], now) == []


@pytest.mark.parametrize("path", RELEASED["members"])
def test_a_method_or_property_is_as_it_was(path):
    home, _, name = path.rpartition(".")
    now = interface.describe_member(interface.find(home), name)
    assert interface.breaks(RELEASED["members"][path], now) == []


@pytest.mark.parametrize("command", COMMANDS)
def test_a_command_takes_the_flags_that_it_did(command):
    now, breaks = interface.describe_flags(interface.command_parsers()[command]), []
    for key, before in RELEASED["flags"].items():
        owner, _, name = key.rpartition(" ")
        if owner == command:
            found = interface.breaks(before, now.pop(name)) if name in now else ["it is gone"]
            breaks += [f"{name}: {each}" for each in found]
    breaks += [f"{name} is new and required" for name in now if now[name]["required"]]
    assert breaks == []


def test_one_import_gives_the_subpackages_and_the_package_runs_as_a_command():
    program = (
        "import runpy, torch_homo as th;"
        "th.io.read, th.plot.render, th.properties.Moduli, th.sweeps.sweep;"
        "runpy.run_module('torch_homo', run_name='__main__')"
    )
    command = [sys.executable, "-c", program, "--version"]
    done = subprocess.run(command, cwd=Path(th.__file__).parents[1], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, f"torch_homo {th.__version__}\n"), done.stderr


@pytest.mark.parametrize("name", RELEASED["environment"])
def test_the_code_still_names_an_environment_variable(name):
    """Some act only in a CUDA build or among several ranks, so this looks in the sources."""
    sources = Path(th.__file__).parent.rglob("*.py")
    assert any(f'"{name}"' in path.read_text("utf-8") for path in sources)


def test_the_environment_chooses_the_cache_and_the_compiler(monkeypatch, tmp_path, capsys):
    (compiler := tmp_path / "compiler").write_text("#!/bin/sh\n")
    compiler.chmod(0o755)
    monkeypatch.setenv("TORCH_EXTENSIONS_DIR", str(tmp_path))
    monkeypatch.setenv("CXX", str(compiler))
    assert main(["info"]) == 0
    printed = capsys.readouterr().out
    assert str(tmp_path / "torch_homo") in printed
    assert str(compiler) in printed


def test_the_environment_chooses_the_backend(monkeypatch):
    monkeypatch.setenv("TORCH_HOMO_BACKEND", "neither")
    with pytest.raises(ValueError, match="TORCH_HOMO_BACKEND"):
        th.homogenize(torch.ones(4, 4, 4))


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, new=0, *, c=2, newer=0: None, True),
        (lambda a=0, b=1, c=2: None, True),
        (lambda a, *, c=2: None, False),
        (lambda a, b=1: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, new=0, b=1, *, c=2: None, False),
        (lambda a, *, b=1, c=2: None, False),
        (lambda a, /, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=3: None, False),
        (lambda a, b, *, c=2: None, False),
        (lambda a, b=1, *, c=2, new: None, False),
    ],
)
def test_the_comparison_allows_only_additions(later, compatible):
    released = interface.describe(lambda a, b=1, *, c=2: None)
    assert (interface.breaks(released, interface.describe(later)) == []) == compatible

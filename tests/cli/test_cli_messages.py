"""The library's errors, notes and warnings, as the command line prints them."""

import warnings

import numpy as np
import pytest

import torch_homo as th
from torch_homo import plot
from torch_homo.cli import main
from torch_homo.cli._design import optimize, sweep
from torch_homo.cli._messages import as_flags

from support.commands import refusal


@pytest.mark.parametrize(
    ("python", "flags"),
    [
        ("pass threshold=0.5, or penalty=P to", "pass --threshold 0.5, or --penalty P to"),
        ("inside, threshold=0, invert=True", "inside, --threshold 0 --invert"),
        ("see threshold= and invert=", "see --threshold and --invert"),
        ("use recipe='paper'. Or symmetry=None.", "use --recipe paper. Or --symmetry none."),
        ("material={-1: ...}, or material={-1: None}", "--material -1=E,NU, or --material -1=void"),
        ("pass expansion=..., or not", "pass --expansion ALPHA, or not"),
        ("stop_threshold=1e-3 is set", "--stop-threshold 1e-3 is set"),
        ("penalty=3/run.npz and a/radius=2 (axes= in Python)", None),
    ],
)
def test_arguments_become_flags_and_paths_stay(python, flags):
    assert as_flags(python) == (flags or python)


def test_a_file_name_that_looks_like_an_argument_stays(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("penalty=3.npy", np.full((2, 2, 2), 0.5))
    assert "error: penalty=3.npy is grey" in refusal(["homogenize", "penalty=3.npy"], capsys)


@pytest.mark.parametrize(("module", "command"), [(optimize, "optimize"), (sweep, "sweep")])
def test_a_warning_is_one_note_at_once(module, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(plot, "save_report", lambda *_, **__: None)
    text = "giving move and stop_threshold selects the paper's recipe;\nuse recipe='paper'"
    printed = []

    def warning_first(*args, **kwargs):
        warnings.simplefilter("always", append=True)
        for _ in range(2):
            warnings.warn(text, type("SomeWarning", (UserWarning,), {}), stacklevel=1)
        warnings.warn("the summary has this", th.DesignWarning, stacklevel=1)
        printed.append(capsys.readouterr().err)
        return getattr(th, command)(*args, **kwargs)

    monkeypatch.setattr(module, command, warning_first)
    assert main([command, "-reso=8", "-N=2", "-vol=0.5", "--recipe=paper", "--quiet"]) == 0
    flags = "giving --move and --stop-threshold selects the paper's recipe;\\nuse --recipe paper"
    assert printed == [f"note: {flags}\n"]

"""Every example runs on a small grid, and the gallery lists it with its picture."""

import runpy
import sys
from pathlib import Path

import pytest
from PIL import Image

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted(path for path in (ROOT / "examples").glob("*.py") if path.stem != "flags")


@pytest.mark.filterwarnings("ignore::torch_homo.DesignWarning")  # two steps are too few
@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs_and_is_in_the_gallery(script, tmp_path, monkeypatch, capsys):
    flags = ["--resolution", "8", "--steps", "2", "--output", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", [str(script), *flags])
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert any(character.isdigit() for character in capsys.readouterr().out)
    gallery = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert f"examples/{script.name}" in gallery
    if (name := f"{script.stem}.png") in script.read_text(encoding="utf-8"):
        with Image.open(tmp_path / name) as picture:
            assert len(picture.convert("L").getcolors()) > 2
        assert f"images/{name}" in gallery
        assert (ROOT / "docs" / "images" / name).exists()

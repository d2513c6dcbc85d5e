"""Pictures and the HTML report."""

import base64
import io
import os
import re
import shutil
import subprocess
import sys
import zlib
from html.parser import HTMLParser

import numpy as np
import pytest
import torch
from PIL import Image

from torch_homo import plot
from torch_homo.plot import render

from support import assembled, cells
from support.references import RANDOM12


def test_the_picture_has_z_up_and_shows_what_the_cut_reveals():
    def inked(field):
        return np.asarray(render(field, 100)).min(2) < 200

    column = torch.zeros(20, 20, 20)
    column[2:4, 2:4] = 1
    rows, columns = np.nonzero(inked(column)[:, :100])
    assert np.ptp(rows) > 4 * np.ptp(columns)
    hollow = torch.ones(20, 20, 20)
    hollow[4:16, 4:16, 4:16] = 0
    changed = np.asarray(render(hollow, 100)) != np.asarray(render(torch.ones(20, 20, 20), 100))
    assert not changed[:, :100].any()
    assert changed[:, 100:].any()
    assert not inked(torch.zeros(3, 1, 400)).any()


def test_colours_lie_where_their_values_do():
    height = torch.arange(400.0).expand(400, 3, 400) ** 8  # so fine that it is downsampled
    pixels = np.asarray(render(torch.ones(400, 3, 400), 120, colour=height))[:120, :120].astype(int)
    red, blue = (np.nonzero(pixels[..., a] > pixels[..., 2 - a] + 50)[0] for a in (0, 2))
    assert red.mean() + 20 < blue.mean()  # z points up
    for colour, message in ((torch.ones(6, 2, 2, 2), "von_mises"), (-torch.ones(2, 2, 2), "magni")):
        with pytest.raises(ValueError, match=message):
            render(torch.ones(2, 2, 2), colour=colour)


def test_the_convergence_curve_has_the_history(tmp_path):
    history = [torch.tensor(-1.0, requires_grad=True), -3.0, np.float32(-3.5)]
    (line,) = plot.convergence_figure(history).axes[0].lines
    assert line.get_xydata().tolist() == [[1, -1], [2, -3], [3, -3.5]]
    _, fine = plot.convergence_figure(history, ["coarse", "fine", "fine"]).axes[0].lines
    assert (fine.get_label(), np.isnan(fine.get_ydata()).tolist()) == ("fine", [True, False, False])
    plot.save_convergence(tmp_path / "new" / "curve.SVG", history)
    assert "<svg" in (tmp_path / "new" / "curve.SVG").read_text()
    with pytest.raises(ValueError, match="empty"):
        plot.convergence_figure([])


def test_the_sections_of_young_s_modulus_start_and_end_on_their_axes():
    x, y, z = 1 / np.linalg.inv(RANDOM12).diagonal()[:3]
    lines = plot.young_modulus_figure(RANDOM12).axes[-1].lines
    drawn = np.array([line.get_ydata()[[0, 90]] for line in lines])
    assert drawn == pytest.approx(np.array([[x, y], [x, z], [y, z]]))


@pytest.mark.parametrize("C", [assembled.laminate([0, 1], axis=2), np.zeros((6, 6))])
def test_a_singular_matrix_is_drawn_with_a_warning(C):
    assert "gives way" in plot.young_modulus_figure(C).get_supxlabel()


@pytest.mark.slow
def test_a_notebook_s_missing_back_end_does_not_matter(tmp_path):
    code = "import sys, torch_homo; torch_homo.save_convergence(sys.argv[1], [2, 1])"
    environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.png"], env=environment, check=True)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_holds_the_cell_and_keeps_names_as_text(tmp_path):
    name = "é & $title </title></script><script>alert('x')</script>"
    solid = np.random.default_rng(0).random((5, 3, 7)) < 0.5
    settings = {name: {"young": 2.5}, "start": name}
    options = {"history": np.array([3.0, 2.0]), "settings": settings, "notes": [name]}
    plot.save_report(tmp_path / "a.html", solid, RANDOM12, title=name, **options)
    page = Page(tmp_path / "a.html")
    assert page.texts.count(name) == 4
    assert {f"{name}.young", "2.5", "0.5753", "Convergence"} <= set(page.texts)
    assert any(text.startswith(f"{1 / np.linalg.inv(RANDOM12)[0, 0]:.5g},") for text in page.texts)
    assert [tag for tag, _ in page.tags].count("script") == 1
    links = [
        link for _, given in page.tags for key, link in given.items() if key in ("src", "href")
    ]
    assert [link[:11] for link in links] == ["data:image/"] * 3
    canvas = dict(page.tags)["canvas"]
    bits = np.frombuffer(zlib.decompress(base64.b64decode(canvas["data-voxels"])), np.uint8)
    assert canvas["data-shape"] == "5,3,7"
    assert np.array_equal(np.unpackbits(bits)[: solid.size], solid.ravel())


def test_the_report_of_a_large_field_says_that_it_is_downsampled(tmp_path):
    plot.save_report(tmp_path / "scan.html", torch.ones(600, 4, 3))
    text = " ".join(Page(tmp_path / "scan.html").texts)
    assert re.search(r"600 . 4 . 3 voxels, 100.0% solid; shown averaged to 200 . 2 . 1", text)
    assert "Stiffness" not in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_viewer_rotates_and_cuts_the_cell_in_a_browser(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    plot.save_report(tmp_path / "hollow.html", ~cells.ball(24, 0.4), RANDOM12)
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-gpu"]
        )
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda message: errors.append(message.text))

        def shown():
            address = page.wait_for_selector("[aria-busy=false]").evaluate("c => c.toDataURL()")
            picture = Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2])))
            return np.asarray(picture)[:450].astype(int)  # without the axes

        def inner_surface(pixels):
            return (pixels[..., 2] > pixels[..., 0] + 20).mean()

        page.goto((tmp_path / "hollow.html").as_uri())
        whole = shown()
        page.locator("#cut-z").fill("12")
        cut = shown()
        assert inner_surface(whole) == 0
        assert inner_surface(cut) > 0.05
        page.locator("#cell").hover()
        page.mouse.down()
        page.mouse.move(300, 100)  # upwards, to look at the closed half from below
        page.mouse.up()
        assert inner_surface(shown()) == 0
        page.locator("#reset").click()
        assert np.array_equal(shown(), whole)

        label, height = "<b>stress</b> $x", torch.arange(24.0).expand(24, 24, 24)
        options = {"colour": height, "label": label, "strength": {label: [1.5] * 6}}
        plot.save_report(tmp_path / "stress.html", ~cells.ball(24, 0.4), RANDOM12, **options)
        page.goto((tmp_path / "stress.html").as_uri())
        assert inner_surface(shown()) > 0.02  # the low end of the palette is blue too
        assert page.get_by_text(label).count() == 2
        page.locator("#coloured").uncheck()
        assert np.array_equal(shown(), whole)
        assert not errors

"""report.html as a file, and as headless Chromium runs it."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
import weakref
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.core.activations import ACTIVATIONS
from lrnr_jax.data.lazy import Deferred
from lrnr_jax.evaluation.assessment import assess
from lrnr_jax.model.errors import background
from lrnr_jax.model.model import predict_frame
from lrnr_jax.model.units import Units
from lrnr_jax.report import page, viewer
from lrnr_jax.report.canvas import new_figure, save_figure
from tests.meshes import quick, sea

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on the PATH")

FIELDS = ["<script>", "$x_{", "=1+1", "</script><img src=x onerror=errors.push(1)><!--"]
START, END = 1.7e9, 1.7e9 + 10
LOWER, UPPER = np.array([5e6, -1.0, 2.0]), np.array([5e6 + 2, 0.5, 3.0])
GIF = base64.b64decode("R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7")

# Sets controls as a user would, waits for the finest picture, and reports what is on show.
DRIVER = """<script>(async () => {
  const views = [];
  for (const changes of ACTIONS) {
    for (const [id, value] of Object.entries(changes)) {
      const control = document.getElementById(id);
      if (control.tagName === "BUTTON") control.click();
      else control[control.tagName === "SELECT" ? "selectedIndex" : "value"] = value;
      control.dispatchEvent(new Event("input", { bubbles: true }));
    }
    do await new Promise((done) => setTimeout(done, 100)); while (viewer.busy && !viewer.playing);
    const { side, values } = viewer.shown;
    views.push({
      side,
      values: [...values].filter((_, k) => k % 7 === 0),
      pixels: viewer.plot.canvas.toDataURL(),
      dots: viewer.dots(viewer.shown).length,
      caption: viewer.caption.textContent,
      time: document.getElementById("input0").valueAsNumber,
    });
  }
  const texts = (query) => [...document.querySelectorAll(query)].map((e) => e.textContent);
  const right = (element) => element.getBoundingClientRect().right;
  const found = {
    views, errors, options: texts("#field option"), headers: texts("caption"),
    title: texts("h1")[0],
    clipped: [...document.querySelectorAll("body :not(script)")]
      .filter((e) => right(e) > right(document.body) + 1)
      .map((e) => e.outerHTML.slice(0, 60)),
    activations: Object.keys(ACTIVATIONS), images: [...document.images].map((i) => i.naturalWidth),
  };
  document.body.replaceChildren(Object.assign(document.createElement("pre"), {
    id: "found", textContent: JSON.stringify(found),
  }));
})()</script>"""
LISTENER = "<script>const errors = []; onerror = (message) => errors.push(message)</script>"


def random_model(d, activations=("tanh",), parameters=(), head="linear"):
    hidden = len(activations)
    network = lrnr.init(
        0,
        widths=[d, *range(9, 9 + hidden), len(FIELDS)],
        ranks=[(3, 4), *[(5, 2)] * (hidden - 1), (4, 0)],
        activations=activations,
        inputs=1 + len(parameters),
        hyper_widths=[6],
        head=head,
    )
    units = Units(
        Affine.spanning(["t"], [START], [END]),
        Affine.spanning(parameters, [10.0] * len(parameters), [30.0] * len(parameters)),
        Affine.spanning("xyz"[:d], LOWER[:d], UPPER[:d]),
        Affine.of(FIELDS, [1, -2, 0, 3], [2, 0.5, 1, 4]),
    )
    return lrnr.Model(network, units)


SCORE = {"l1": [0.0123] * 4, "l2": [0.0456] * 4, "max": [0.789] * 4}
# As version 1 of metrics.json has them.
METRICS = {
    **{"title": "<b>$title</b>", "fields": FIELDS, "status": "finished", "steps": 12},
    **{"seconds": 1.5, "compile_seconds": 2.5, "size": 99, "scored_on": "withheld frames"},
    "frames": {"trained": 3, "withheld": 2},
    "errors": {"LRNR": SCORE, "linear in time": {**SCORE, "l1": [0.5] * 4}},
    "notes": [f"It loses on {FIELDS[3]}"],
    "config": {"width": 9},
    "reduction": {"lines": [f"3 modes of {FIELDS[0]}"]},
}


def written(folder, model, data=None, metrics=METRICS):
    return page.write_page(folder, metrics, model, lrnr.hypermodes(model.uncorrected), data)


def browse(path, actions, width=1200):
    driver = DRIVER.replace("ACTIONS", json.dumps(actions))
    text = path.read_text(encoding="utf-8")
    # Headless Chromium has no window narrower than 500 pixels, so the body is narrowed itself.
    text = text.replace("<body>", f'<body style="max-width: {width - 20}px">{LISTENER}')
    text = text.replace("(max-width: 36rem)", "all" if width < 480 else "print")
    copy = path.with_name("driven.html")
    copy.write_text(text.replace("</body>", driver + "</body>"), encoding="utf-8")
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--virtual-time-budget=60000", "--dump-dom", f"--window-size={width},900"),
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, f"--user-data-dir={path.parent / 'profile'}", copy.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    match = re.search(r'<pre id="found">(.*)</pre>', done.stdout)
    assert match, f"the viewer did not finish: {done.stderr[-2000:]}"
    found = json.loads(html.unescape(match[1]))
    assert found["errors"] == []
    return found


def points_of(view, free, fixed):
    """The centres of the cells that the driver reports, in the user's units."""
    side = view["side"]
    index = np.arange(0, side ** len(free), 7)
    shares = np.tile(np.array(fixed, float), (len(index), 1))
    shares[:, free] = (np.column_stack([index % side, index // side])[:, : len(free)] + 0.5) / side
    return (LOWER + (UPPER - LOWER) * np.pad(shares, ((0, 0), (0, 3 - len(fixed)))))[
        :, : len(fixed)
    ]


def assert_shows(view, expected, tolerance=2e-5):
    np.testing.assert_allclose(
        np.array(view["values"], float), expected, atol=tolerance * np.nanmax(abs(expected))
    )


@needs_chromium
@pytest.mark.slow
def test_the_viewer_of_a_family_follows_every_control_and_keeps_names_as_text(tmp_path):
    model = random_model(1, ("tanh", "relu", "gelu", "sine"), ["<i>mu"], head="relu")
    x = np.linspace(LOWER[0], UPPER[0], 20)
    one = lrnr.Snapshots.from_grid([START, END], [x], np.arange(160).reshape(2, 20, 4) / 20 - 4)
    data = lrnr.Snapshots.from_runs([one, one], [10, 30])
    save_figure(new_figure(panel=(1, 1))[0], tmp_path / "a &'b.png", dpi=50)
    (tmp_path / "movie.gif").write_bytes(GIF)
    path = written(tmp_path, model, data)
    actions = [{}, {"input0": 0.5}, {"input1": -0.4}, {"field": 3}, {"mode1": 0.5}, {"reset": 1}]
    found = browse(
        path, [*actions, {"scale": 1}, {"play": 1}, {"play": 1, "input1": 1, "later": 1}]
    )

    assert set(found["activations"]) == set(ACTIVATIONS)
    assert found["options"] == found["headers"] == FIELDS
    assert (found["title"], [width > 1 for width in found["images"]]) == (
        "<b>$title</b>",
        [True, False],
    )
    *plain, moved, reset, rescaled, playing, stepped = views = found["views"]
    points = points_of(moved, [0], [0])
    settings = [(0, 30, 0), (7.5, 30, 0), (7.5, 16, 0), (7.5, 16, 3)]
    for view, (t, mu, c) in zip(plain, settings, strict=True):
        assert_shows(view, model.predict(START + t, points, parameters=mu)[0, :, c])
    state = json.loads(re.search('id="state">(.*)</script>', path.read_text(encoding="utf-8"))[1])
    step = 0.5 * state["reach"][1] * np.asarray(lrnr.hypermodes(model).basis)[:, 1]
    s = np.asarray(model.coefficients(START + 7.5, parameters=16)) + step
    assert_shows(moved, model.evaluate(s, points)[0, :, 3])
    assert not np.allclose(moved["values"], reset["values"], rtol=1e-3)
    assert reset == plain[-1]
    assert len({view["pixels"] for view in [*views[:5], rescaled]}) == 6
    assert playing["time"] > 0.5
    # Dots are drawn on a frame of the data, which is where the viewer opens, and nowhere else.
    assert plain[0]["caption"].startswith("The model at t = 1700000000, <i>mu = 30,")
    assert (plain[0]["dots"], plain[1]["dots"], stepped["dots"], stepped["time"]) == (20, 0, 20, 1)


@needs_chromium
@pytest.mark.slow
@pytest.mark.parametrize(
    ("actions", "free", "fixed"),
    [({"field": 1}, [0, 1], [0, 0]), ({"field": 1, "plane": 2, "axis0": 0.6}, [1, 2], [0.8, 0, 0])],
    ids=["image", "slice"],
)
def test_the_viewer_draws_planes(tmp_path, actions, free, fixed):
    model = random_model(len(fixed))
    (view,) = browse(written(tmp_path, model), [{**actions, "input0": -1}])["views"]
    assert view["side"] == 256
    assert_shows(view, model.predict(START, points_of(view, free, fixed))[0, :, 1])


def test_the_page_has_the_metrics_and_refers_to_nothing_outside(tmp_path):
    path = written(tmp_path, random_model(2))
    text = path.read_text(encoding="utf-8")
    assert path == tmp_path / "report.html"
    for part in ("<b>1.23</b>", "<span>50</span>", "78.9", "3 modes of &lt;script&gt;", "It loses"):
        assert part in text
    assert "<img" not in text
    assert not re.search(r"https?:|href=|url\(", text)


def test_a_model_beyond_the_limit_gets_a_page_without_its_weights(tmp_path, monkeypatch):
    model = random_model(2)
    monkeypatch.setattr(page, "MOST_NUMBERS", model.size - 1)
    text = written(tmp_path, model).read_text(encoding="utf-8")
    assert "lrnr.truncate" in text
    assert "<script" not in text


@needs_chromium
@pytest.mark.slow
def test_the_viewer_has_every_term_of_a_model_and_the_page_fits_a_phone(tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "_FINEST_SIDE", {2: 50})
    data = sea("grid", surface=True).where(lambda points, _: points.min(axis=1) < 0.6)
    data = replace(data, fields=("h", "a_very_long_name_" * 4))
    model = lrnr.correct(lrnr.fit(data[::2], quick(steps=20, periodic="y")).model, data[::2])
    assert model.is_corrected and model.units.nonnegative[1] and model.terms.background is not None
    metrics = METRICS | assess(model, data[::2], data[1::2]).as_dict()
    path = written(tmp_path, model, data[1::2], metrics)
    found = browse(path, [{}, {"show": 1}, {"field": 1}, {"model": 1}], width=360)
    assert found["clipped"] == []

    moving, whole, floored, alone = found["views"]
    index = np.arange(0, 50**2, 7)
    points = model.units.points.from_scaled(
        (np.column_stack([index % 50, index // 50]) + 0.5) / 25 - 1
    )
    at_sea = model.covers(points)
    assert 0.7 < at_sea.mean() < 0.9

    def expected(model, field):
        return np.where(at_sea, predict_frame(model, data.times[9], points)[:, field], np.nan)

    bed = background(model, np.array(points))[:, 0]
    assert_shows(whole, expected(model, 0), 1e-6)
    assert_shows(moving, expected(model, 0) - bed, 0.02)
    assert_shows(floored, expected(model, 1), 0.02)
    assert_shows(alone, expected(model.uncorrected, 1), 1e-3)
    assert min(value for value in floored["values"] if value is not None) == 0


def test_the_viewer_holds_one_lazy_frame_at_a_time(tmp_path):
    x = np.linspace(LOWER[0], UPPER[0], 20)
    data = lrnr.Snapshots.from_grid(np.linspace(START, END, 30), [x], np.ones((30, 20, 4)))
    alive = []

    def load():
        assert sum(reference() is not None for reference in alive) <= 2
        frame = data.frame(0)._replace(values=np.ones((20, 4)))
        alive.append(weakref.ref(frame.values))
        return frame, ()

    written(
        tmp_path, random_model(1), replace(data, _frames=tuple(Deferred(load) for _ in range(30)))
    )
    assert len(alive) == 30

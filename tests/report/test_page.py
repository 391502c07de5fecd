"""report.html as a file, and as headless Chromium runs it."""

import base64
import html
import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.common.affine import Affine
from lrnr_jax.model.model import predict_frame
from lrnr_jax.model.units import Units
from lrnr_jax.report.canvas import new_figure, save_figure
from lrnr_jax.report.figures import sweeps
from lrnr_jax.report.page import write_page
from lrnr_jax.report.sampling import Sampler, single_frames
from tests.meshes import quick, sea

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="chromium is not on the PATH")

FIELDS = ["<script>", "$x_{", "=1+1", "</script><img src=x onerror=errors.push(1)><!--"]
START, END = 1.7e9, 1.7e9 + 10
LOWER, UPPER = np.array([5e6, -1.0, 2.0]), np.array([5e6 + 2, 0.5, 3.0])
GIF = base64.b64decode("R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7")

# Sets controls as a user would, waits for the picture, and reports what is on show.
DRIVER = """<script>(async () => {
  const pause = (time) => new Promise((done) => setTimeout(done, time));
  const texts = (query) => [...document.querySelectorAll(query)].map((e) => e.textContent);
  const opensPlaying = Boolean(viewer.timer);
  viewer.play(false);
  const views = [];
  for (const changes of ACTIONS) {
    for (const [id, value] of Object.entries(changes)) {
      const control = document.getElementById(id);
      if (id === "play") control.click();
      else control[id === "frame" ? "value" : "selectedIndex"] = value;
      control.dispatchEvent(new Event(id === "frame" ? "input" : "change"));
      await (id === "play" ? pause(value) : viewer.ready);
    }
    await viewer.ready;
    const frame = viewer.slider.valueAsNumber;
    const layers = Object.entries(viewer.shown.layers).map(([key, all]) => [key, [...all[frame]]]);
    views.push({
      ...Object.fromEntries(layers), frame, when: viewer.when.textContent,
      pixels: [...document.querySelectorAll("canvas")].map((c) => c.toDataURL()).join(),
      headings: texts("#viewer b, .panel div"), options: texts("#field option"),
    });
  }
  for (const part of document.querySelectorAll("details")) part.open = true;
  const right = (element) => element.getBoundingClientRect().right;
  const found = {
    views, errors, opensPlaying, headers: texts("caption"), title: texts("h1")[0],
    clipped: [...document.querySelectorAll("body :not(script)")]
      .filter((e) => right(e) > right(document.body) + 1)
      .map((e) => e.outerHTML.slice(0, 60)),
    images: [...document.images].map((i) => i.naturalWidth),
  };
  document.body.replaceChildren(Object.assign(document.createElement("pre"), {
    id: "found", textContent: JSON.stringify(found),
  }));
})()</script>"""
LISTENER = "<script>const errors = []; onerror = (message) => errors.push(message)</script>"


def random_model(d, parameters=()):
    network = lrnr.init(
        0,
        widths=[d, 9, len(FIELDS)],
        ranks=[(3, 4), (4, 0)],
        activations=["tanh"],
        inputs=1 + len(parameters),
        hyper_widths=[6],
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


def grid_data(*counts):
    """Three frames whose fields are known at every cell, and the cells."""
    lines = [np.linspace(LOWER[i], UPPER[i], count) for i, count in enumerate(counts)]
    values = np.random.default_rng(0).normal(size=(3, *counts, 4))
    return lrnr.Snapshots.from_grid([START, START + 4, END], lines, values), values, lines


def written(folder, model, data, metrics=METRICS, more=lambda sampler: []):
    sampler = Sampler(model, data.frame(0).points)
    clip = sampler.compare(single_frames(data, 8), range(len(model.fields)), "run")
    return write_page(folder, metrics, model, [clip, *more(sampler)])


def browse(path, actions, width=1200):
    driver = DRIVER.replace("ACTIONS", json.dumps(actions))
    text = path.read_text(encoding="utf-8")
    # Headless Chromium has no window narrower than 500 pixels, so the body is narrowed itself.
    text = text.replace("<body>", f'<body style="max-width: {width - 20}px">{LISTENER}')
    text = text.replace("(max-width: 44rem)", "all" if width < 480 else "print")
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


def assert_shows(shown, expected, levels):
    """To within the steps that the page rounds to."""
    tolerance = (np.nanmax(expected) - np.nanmin(expected)) / levels
    np.testing.assert_allclose(np.array(shown, float), np.ravel(expected), atol=tolerance)


@needs_chromium
@pytest.mark.slow
def test_the_viewer_of_a_family_follows_every_control_and_keeps_names_as_text(tmp_path):
    model = random_model(1, ["<i>mu"])
    run, values, (x,) = grid_data(20)
    data = lrnr.Snapshots.from_runs([run], [16])
    save_figure(new_figure(panel=(1, 1))[0], tmp_path / "a &'b.png", dpi=50)
    (tmp_path / "movie.gif").write_bytes(GIF)
    scores = {"times": data.times.tolist(), "parameters": [[16]] * 3, "model": [[0.1] * 4] * 3}
    scores = {"by_frame": scores | {"rival": [[0.2] * 4] * 3}, "best_rival": list("abcd")}
    path = written(
        tmp_path, model, data, METRICS | scores, lambda s: sweeps(s, model, END, np.array([16.0]))
    )
    actions = [{}, {"frame": 2}, {"field": 3}, {"scale": 1}, {"clip": 1, "frame": 2}]
    found = browse(path, [*actions, {"clip": 3, "frame": 8}, {"play": 1200}])

    *plain, rescaled, swept, moved, playing = views = found["views"]
    assert found["opensPlaying"] and playing["frame"] == 1
    assert plain[0]["options"] == found["headers"] == FIELDS
    assert (found["title"], [width > 1 for width in found["images"]]) == (
        "<b>$title</b>",
        [True, False],
    )
    for view, (i, c) in zip(plain, [(1, 0), (2, 0), (2, 3)], strict=True):
        exact = predict_frame(model, data.times[i], x[:, None], [16])[:, c]
        assert_shows(view["data"], values[i, :, c], 1000)
        assert_shows(view["model − data"], exact - values[i, :, c], 500)
        assert view["headings"][-1] == f"error, % of what variesmodel{'abcd'[c]}"
    assert plain[0]["when"] == "<script> at t = 1700000004"
    assert swept["when"].endswith("t = 1700000010, <i>mu = 15")
    assert_shows(swept["model"], model.predict(END, x, parameters=15)[0, :, 3], 1000)
    modes = lrnr.hypermodes(model)
    step = 0.2 * modes.singular_values[1] * modes.basis[:, 1]
    s = model.coefficients(END, parameters=16) + step[None]
    assert_shows(moved["model"], model.evaluate(s, x)[0, :, 3], 500)
    assert rescaled["model"] == plain[-1]["model"]
    assert len({view["pixels"] for view in views}) == len(views)


@needs_chromium
@pytest.mark.slow
def test_the_viewer_shows_three_labelled_planes_of_a_volume(tmp_path):
    data, values, _ = grid_data(9, 7, 5)
    (view,) = browse(written(tmp_path, random_model(3), data), [{"field": 1}])["views"]
    volume = values[1, ..., 1]
    planes = [volume[:, :, 2].ravel(), volume[:, 3].ravel(), volume[4].ravel()]
    assert_shows(view["data"], np.concatenate(planes), 250)
    assert view["headings"][::4] == ["Plane z = 2.5", "Plane y = -0.25", "Plane x = 5000001"]


def test_the_page_has_the_metrics_and_only_the_remarks_that_apply(tmp_path):
    text = written(tmp_path, random_model(2), grid_data(6, 5)[0]).read_text(encoding="utf-8")
    for part in ("<b>1.23</b>", "<span>50</span>", "78.9", "3 modes of &lt;script&gt;", "It loses"):
        assert part in text
    assert text.index('id="viewer"') < text.index("<details>") < text.index("<table>")
    assert not re.search(r"<img|https?:|href=|url\(|Grey is|sea bed", text)


@needs_chromium
@pytest.mark.slow
def test_the_viewer_has_every_term_of_a_model_and_the_page_fits_a_phone(tmp_path):
    whole = sea("grid", surface=True)
    data = whole.where(lambda points, _: points.min(axis=1) < 0.6)
    data = replace(data, fields=("h", "a_very_long_name_" * 4))
    model = lrnr.correct(lrnr.fit(data[::2], quick(steps=20, periodic="y")).model, data[::2])
    assert model.is_corrected
    metrics = METRICS | lrnr.assess(model, data[::2], data[1::2]).as_dict()
    path = written(tmp_path, model, data[1::2], metrics)
    found = browse(path, [{}, {"field": 1}], width=360)
    assert found["clipped"] == []

    points, values, _ = whole.frame(9)
    land = points.min(axis=1, keepdims=True) > 0.6
    error = np.where(land, np.nan, predict_frame(model, data.times[9], points) - values)
    for c, view in enumerate(found["views"]):
        assert_shows(view["model − data"], error[:, c], 100)
        assert np.ptp([value for value in view["data"] if value is not None]) < 0.2  # No bed.
    assert "Grey is outside" in path.read_text(encoding="utf-8")

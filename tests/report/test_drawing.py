"""Pictures of clips, and the processes that draw them."""

import os
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from lrnr_jax.report.canvas import draw, drawing_in_parallel
from lrnr_jax.report.clips import Clip, Plane, planes_figure, write_animation

RAMP = np.linspace(1, 2, 400)[None, :, None] * np.array([1, 1.5])[:, None, None]
PLANE = Plane("", ("x [m]", "y [m]"), ((0, 4), (0, 1)), (400, 1), 4.0)
CLIP = Clip("", (PLANE,), ["u"], ["t = 0", "t = 1"], np.arange(2.0), RAMP + 0.1, RAMP)


def test_data_and_model_share_one_scale_and_no_label_is_cut_off():
    figure = planes_figure(CLIP)
    limits = [ax.images[0].get_clim() for ax in figure.axes[:6]]
    np.testing.assert_allclose(limits, [(1, 3), (1, 3), (-0.1, 0.1)] * 2)
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert (drawn.min > 0).all() and (drawn.max < figure.get_size_inches()).all()


def test_the_animation_keeps_the_colours_of_its_colour_bar(tmp_path):
    write_animation(CLIP, tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 2
        pixels = np.asarray(gif.convert("RGB"), float)
    # The colour bar is 0.69 inches above the foot, and runs from 1.1 to 7.4, at 90 dots per inch.
    bar = pixels[-62, 102:663]
    exact = 255 * colormaps["viridis"]((np.arange(102.5, 663) - 99) / 567)[:, :3]
    assert abs(bar - exact).max() < 12


def write_process(path):
    path.write_text(str(os.getpid()))


def fail_elsewhere(parent, path):
    path.with_suffix(".tried").touch()
    assert os.getpid() == parent
    write_process(path)


def test_helpers_draw_and_what_they_fail_at_is_drawn_again(tmp_path):
    with drawing_in_parallel(helpers=1):
        draw(write_process, tmp_path / "a")
        draw(partial(fail_elsewhere, os.getpid()), tmp_path / "b")
        for _ in range(6000):
            if (tmp_path / "b.tried").exists():
                break
            time.sleep(0.05)
    assert (tmp_path / "a").read_text() != (tmp_path / "b").read_text() == str(os.getpid())
    with pytest.raises(FileNotFoundError), drawing_in_parallel(helpers=0):
        draw(Path.touch, tmp_path / "absent" / "c")

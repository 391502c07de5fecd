"""`Model.band`, and the model's memory of its runs."""

from pathlib import Path

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.data.frame import grid_points
from lrnr_jax.prepare.calibration import calibrated, reached
from tests.inversion.families import CELLS, TIMES, drawn, exact, exact_model, family, rough
from tests.inversion.families import rough_model as family_model


def test_it_holds_most_cells_of_new_runs_and_is_wide_at_the_front():
    held = []
    for row in drawn(4, 5):
        truth = rough(*row, TIMES[::3])
        lower, upper = family_model().band(TIMES[::3], CELLS, parameters=row)
        held.append(((lower <= truth) & (truth <= upper))[reached(truth)].mean())
    assert 0.9 < np.mean(held) < 0.99
    lower, upper = family_model().band([1], CELLS, parameters={"a": 2, "b": 2})
    widths = (upper - lower)[0, :, 0]
    assert CELLS[widths.argmax()] == 0.5 and widths.max() > 4 * np.median(widths)


def test_a_single_run_has_a_band_from_its_withheld_frames():
    family = exact_model()
    head = np.delete(np.asarray(family.network.dense()[0][0]), [1, 2], axis=0)
    network = type(family.network).build(
        family.network.factors, ["tanh", "sine"], [(head, "linear")]
    )
    model = lrnr.Model.from_network(
        network, time_range=(0, 2), domain=(0, 1), mean=[1, 0], deviation=[2, 0.5]
    )
    with pytest.warns(UserWarning, match="only a guess"):
        model.band([1], CELLS)
    withheld = lrnr.Snapshots.from_grid(TIMES[::4], [CELLS], rough(2, 2, TIMES[::4]))
    lower, upper = lrnr.calibrate(model, withheld).band(TIMES[1::4], CELLS)
    truth = rough(2, 2, TIMES[1::4])
    assert 0.9 < ((lower <= truth) & (truth <= upper)).mean() < 0.99


def remembering(rows, ends):
    """The exact model, as if it had been fitted to runs that end at these times."""
    runs = [
        lrnr.Snapshots.from_grid(TIMES[: end + 1], [CELLS], exact(*row, TIMES[: end + 1], CELLS))
        for row, end in zip(rows, ends, strict=True)
    ]
    training = lrnr.Snapshots.from_runs(runs, rows, names=["a", "b"])
    withheld = family(rough, [[1.2, 1.3], [1.3, 2.2]], TIMES[:9])
    return calibrated(exact_model(), withheld, training=training)


def test_a_query_far_from_every_run_gets_a_warning_and_a_wider_band(tmp_path):
    grid = grid_points([np.linspace(1, 3, 5)] * 2)
    rows = grid[grid.min(axis=1) < 1.6]
    lrnr.save(remembering(rows, [39] * len(rows)), tmp_path / "model")
    model = lrnr.load(tmp_path / "model")
    near = np.median(np.diff(model.band([1], CELLS, parameters=[1.25, 2.75]), axis=0)[..., 0])
    with pytest.warns(UserWarning, match="a=2.9, b=2.8 is far from every run"):
        far = np.median(np.diff(model.band([1], CELLS, parameters=[2.9, 2.8]), axis=0)[..., 0])
    assert far > 4 * near
    with pytest.warns(UserWarning, match="of the members are far from every run"):
        lrnr.propagate(model, {"a": (1, 3), "b": (1, 3)}, [1], [0.5], members=64)


def test_a_time_after_the_nearby_runs_end_gets_a_warning():
    rows = [[a, 2] for a in np.linspace(1, 3, 9)]
    model = remembering(rows, [39, 32, 27, 23, 20, 17, 15, 14, 13])
    stored = lrnr.load(Path(__file__).parents[1] / "fixtures" / "family_design")
    np.testing.assert_allclose(stored.units.design.spans, model.units.design.spans)
    assert stored.accuracy.own_error.misfit == pytest.approx(model.accuracy.own_error.misfit, 0.5)
    model.predict([0.66], CELLS, parameters=[2.9, 2])
    model.predict([1.6], CELLS, parameters=[1.1, 2])
    with pytest.warns(UserWarning, match="far from every run that covers t=1.5"):
        model.predict([0.5, 1.5], CELLS, parameters=[2.9, 2])

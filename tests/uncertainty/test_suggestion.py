"""`suggest_runs`. In the exact family, `a` moves a front and `b` a fine ripple."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.core.factors import Layer
from lrnr_jax.core.network import Network
from lrnr_jax.data.frame import grid_points
from tests.inversion.families import exact, exact_model, family

GRID = grid_points([np.linspace(1, 3, 4)] * 2)


def test_runs_go_where_the_family_changes_sharply():
    # This network is tanh(30 (a - 2.4)), whatever the time, the place and b.
    one = jnp.ones((1, 1))
    factors = (Layer(one, one, one), Layer(jnp.ones((2, 1)), one, jnp.zeros((2, 0))))
    head = np.zeros((4, 3), np.float32)
    head[1, 1], head[3] = 30, (0, -12, 1)
    model = replace(exact_model(), network=Network.build(factors, ["tanh"], [(head, "linear")]))
    more = lrnr.suggest_runs(model, family(exact, GRID, [0, 2]), 3)
    assert ((more[:, 0] > 2.35) & (more[:, 0] < 2.8)).all()
    assert np.diff(np.sort(more[:, 1])).min() > 0.4


def test_runs_fill_a_gap_and_never_repeat():
    rows = GRID[GRID.sum(axis=1) < 4.1]
    more = lrnr.suggest_runs(exact_model(), family(exact, rows, [0, 2]), 40)
    assert more.shape == (40, 2) and len(np.unique(np.vstack([rows, more]), axis=0)) == 50
    assert ((more >= 1) & (more <= 3)).all() and (more[:2].sum(axis=1) > 4.1).all()


def test_categories_keep_their_values():
    model = exact_model()
    coded = type(model.units.parameters).spanning(["a", "b"], [1, 0], [3, 1])
    model = replace(model, units=replace(model.units, parameters=coded))
    more = lrnr.suggest_runs(model, family(exact, [[1, 0], [1, 1], [3, 0], [3, 1]], [0, 2]), 2)
    assert sorted(more[:, 1]) == [0, 1]
    with pytest.raises(ValueError, match="count must"):
        lrnr.suggest_runs(model, family(exact, GRID, [0, 2]), 0)

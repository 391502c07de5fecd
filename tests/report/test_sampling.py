import weakref
from dataclasses import replace

import numpy as np

from lrnr_jax import Snapshots
from lrnr_jax.data.frame import Deferred, Frame, Patch
from lrnr_jax.data.snapshots import assemble
from lrnr_jax.formats.clawpack.fort import find_leaves
from lrnr_jax.report.sampling import Sampler, nearest_cells, single_frames
from tests.reduction.samples import data_of, random_model

PIXELS = np.random.default_rng(0).random((2000, 2))


def test_every_pixel_gets_the_amr_cell_that_holds_it_unless_that_is_masked():
    patches = (
        Patch(1, (0.0, 0.0), (0.25, 0.25), (4, 4)),
        Patch(2, (0.25, 0.0), (1 / 32, 1 / 32), (8, 32)),
    )
    points, volumes, _ = find_leaves(patches)
    data = assemble(np.zeros(1), [Frame(points, points.copy(), volumes)], patches=[patches])
    cells, covered = nearest_cells(data, 0, PIXELS)
    assert covered.all()
    assert (abs(PIXELS - points[cells]).max(axis=1) <= 0.502 * np.sqrt(volumes[cells])).all()
    _, covered = nearest_cells(data.where(lambda x, _: x[:, 0] < 0.75), 0, PIXELS)
    assert covered[PIXELS[:, 0] < 0.75].all()
    assert not covered[PIXELS[:, 0] > 0.751].any()


def test_a_grid_of_long_cells_is_covered_except_where_masked():
    x, y = np.linspace(0, 1, 50), np.linspace(0, 1, 8)
    data = Snapshots.from_grid([0], [x, y], np.ones((1, 50, 8))).where(lambda p, _: p[:, 0] < 0.7)
    _, covered = nearest_cells(data, 0, PIXELS)
    assert covered[PIXELS[:, 0] < 0.68].all()
    assert not covered[PIXELS[:, 0] > 0.75].any()


def test_a_stretched_grid_has_no_cracks_and_keeps_its_gap():
    x = np.concatenate([np.linspace(0, 0.3, 10), np.linspace(0.7, 1, 10)])
    data = Snapshots.from_grid([0], [x, np.linspace(0, 1, 30) ** 1.5], np.ones((1, 20, 30)))
    _, covered = nearest_cells(data, 0, PIXELS)
    from_middle = abs(PIXELS[:, 0] - 0.5)
    assert covered[from_middle > 0.2].all()
    assert not covered[from_middle < 0.16].any()


def test_a_graded_mesh_round_a_cylinder_is_whole_but_for_the_cylinder():
    radius = np.geomspace(0.1, 0.5, 40)[:, None]
    angle = np.linspace(0, 2 * np.pi, 60, endpoint=False) + 0.1
    points = 0.5 + np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1).reshape(-1, 2)
    _, covered = nearest_cells(Snapshots.from_points([0], points, [points[:, 0]]), 0, PIXELS)
    from_centre = np.hypot(*(PIXELS - 0.5).T)
    assert covered[(from_centre > 0.1) & (from_centre < 0.5)].all()
    assert not covered[(from_centre < 0.07) | (from_centre > 0.55)].any()


def test_random_points_leave_no_holes():
    points = np.random.default_rng(1).random((1500, 2))
    _, covered = nearest_cells(Snapshots.from_points([0], points, [points[:, 0]]), 0, PIXELS)
    assert covered[abs(PIXELS - 0.5).max(axis=1) < 0.46].all()


def test_a_clip_reads_each_lazy_frame_once_and_holds_one_at_a_time():
    model = random_model()
    data = data_of(model)
    alive = []

    def load():
        assert sum(reference() is not None for reference in alive) <= 1
        frame = data.frame(0)._replace(values=data.frame(0).values.copy())
        alive.append(weakref.ref(frame.values))
        return frame, ()

    lazy = replace(data, _frames=tuple(Deferred(load) for _ in data.times))
    Sampler(model).compare(single_frames(lazy, 100), [0])
    assert len(alive) == len(data)

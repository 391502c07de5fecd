import numpy as np

from lrnr_jax import Snapshots
from lrnr_jax.data.frame import Frame, Patch
from lrnr_jax.data.snapshots import assemble
from lrnr_jax.formats.clawpack.leaves import find_leaves
from lrnr_jax.report.planes import nearest_cells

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

"""Small meshes of each kind, and a wave over a rough bed on them."""

import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.data.frame import Frame, Patch, grid_points
from lrnr_jax.data.snapshots import assemble

TIMES = np.linspace(0, 1, 17)
COARSE = 8


def amr_frame(corner, ratio, size=3):
    """The leaf centres, volumes and patches of the unit square, refined in one strip along y."""
    h = 1 / COARSE
    coarse = Patch(1, (0.0, 0.0), (h, h), (COARSE, COARSE))
    fine = Patch(2, (corner * h, 0.0), (h / ratio,) * 2, (size * ratio, COARSE * ratio))
    outer, inner = (
        p.lower + np.array(p.spacing) * grid_points([np.arange(0.5, n) for n in p.shape])
        for p in (coarse, fine)
    )
    outer = outer[(outer[:, 0] < corner * h) | (outer[:, 0] > (corner + size) * h)]
    volumes = np.repeat([h**2, (h / ratio) ** 2], [len(outer), len(inner)])
    return np.vstack([outer, inner]), volumes, (coarse, fine) if size else (coarse,)


def wave(t, points, speed=0.6):
    """Ten centimetres high, moving along x."""
    return 0.1 * np.exp(-((8 * (points[:, 0] - 0.2 - speed * t)) ** 2))


def bed(points, volumes=None):
    """A rough depth of about 4 km; with `volumes`, its exact average over square cells."""
    width = 0 if volumes is None else np.sqrt(volumes)
    depth = 4000.0
    for kx, ky, size in ((9, 4, 300), (31, 47, 80), (83, 59, 40)):
        damping = np.sinc(kx * width / (2 * np.pi)) * np.sinc(ky * width / (2 * np.pi))
        depth = depth + size * damping * np.sin(kx * points[:, 0] + ky * points[:, 1])
    return depth


def sea(kind, times=TIMES, *, surface=False, averaged=True, speed=0.6):
    """The depth h, and with `surface` also eta, on a "grid", "scattered" points or "amr"."""
    frames, meshes = [], []
    for t in times:
        if kind == "amr":
            corner = int(np.clip((0.2 + speed * t) * COARSE - 1, 0, COARSE - 3))
            points, volumes, patches = amr_frame(corner, 2)
        else:
            points = grid_points([np.arange(0.5, 24) / 24, np.arange(0.5, 12) / 12])
            points = points if kind == "grid" else np.random.default_rng(0).random((300, 2))
            volumes, patches = np.full(len(points), 1 / len(points)), ()
        eta = wave(t, points, speed)
        h = bed(points, volumes if kind == "amr" and averaged else None) + eta
        frames.append(Frame(points, np.column_stack([h, eta][: 1 + surface]), volumes))
        meshes.append(patches)
    return assemble(np.array(times), frames, fields=["h", "eta"][: 1 + surface], patches=meshes)


def quick(**settings):
    return lrnr.Config(
        **dict(width=16, rank=6, depth=3, hyper_width=8, hyper_depth=1, steps=600) | settings
    )

"""A ring of sound in a periodic square, from AMRClaw: fit the even frames, and score the odd."""

from experiments.amr import amr_experiment
from experiments.problems import acoustics2d

# Smooth waves that cross need more rank than fronts do, and suit a first layer of sines.
SETTINGS = {
    "width": 192,
    "rank": 64,
    "hyper_width": 64,
    "learning_rate": 3.5e-3,
    "activation": ("sine", "gelu", "gelu", "gelu"),
    "seconds": 590,
}

EXPERIMENT = amr_experiment(acoustics2d, __doc__, SETTINGS, periodic=True)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

"""A front in a swirl that reverses, from AMRClaw: fit the even frames, and score the odd."""

from experiments.amr import amr_experiment
from experiments.problems import advection2d

# The gradient's noise limits this fit, so it takes a lower rate and more cells than the defaults.
SETTINGS = {"learning_rate": 2.5e-3, "batch_points": 48, "importance": 0.8, "seconds": 595}

EXPERIMENT = amr_experiment(advection2d, __doc__, SETTINGS, periodic=False)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

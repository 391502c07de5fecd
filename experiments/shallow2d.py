"""Shallow water from a hump of any place and height: fit 75 runs, and score 20 others."""

from experiments.families import family_experiment
from experiments.problems import shallow2d

EXPERIMENT = family_experiment(shallow2d, __doc__, {"seconds": 240})

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

"""Burgers' equation in a periodic square, from AMRClaw: fit the even frames, and score the odd."""

from experiments.amr import amr_experiment
from experiments.problems import burgers2d

EXPERIMENT = amr_experiment(burgers2d, __doc__, {}, periodic=True)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

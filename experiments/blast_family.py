"""Blast waves over a range of two pressures: fit 25 runs, and score the 16 between them."""

from experiments.families import family_experiment
from experiments.problems import blast_family

EXPERIMENT = family_experiment(blast_family, __doc__, {"seconds": 240})

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

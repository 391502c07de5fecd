"""Tsunamis from 64 sources: the wave at the coast, from three offshore gauges, before it comes."""

from dataclasses import replace

import lrnr_jax as lrnr
from experiments.families import family_experiment
from experiments.problems import tsunami_family
from lrnr_jax.run.reporting import Extra


def extras(train: lrnr.Snapshots, withheld: lrnr.Snapshots) -> dict[str, Extra]:
    """The early warning, for a tsunami that is neither a training run nor a withheld one."""
    from experiments.coast_warning import warn_the_coast

    return {"warning": warn_the_coast}


EXPERIMENT = replace(family_experiment(tsunami_family, __doc__, {"seconds": 240}), extras=extras)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

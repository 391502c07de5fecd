"""Tsunamis from 64 sources: a hazard map, and an early warning from three offshore gauges."""

from dataclasses import replace

import lrnr_jax as lrnr
from experiments.families import family_experiment
from experiments.problems import tsunami_family
from lrnr_jax.run.reporting import Extra


def extras(train: lrnr.Snapshots, withheld: lrnr.Snapshots) -> dict[str, Extra]:
    """The hazard map, and the early warning of a tsunami that the model never saw."""
    from experiments.coast_hazard import map_the_hazard
    from experiments.coast_warning import warn_the_coast

    return {"hazard": map_the_hazard, "warning": warn_the_coast}


EXPERIMENT = replace(family_experiment(tsunami_family, __doc__, {"seconds": 240}), extras=extras)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

"""A 2 m tsunami over a rough bed, from GeoClaw: fit the even frames, and score the odd."""

import argparse
from functools import partial

import lrnr_jax as lrnr
from experiments.amr import add_size_arguments, chosen_size
from experiments.driver import Experiment, alternate
from experiments.problems import tsunami
from lrnr_jax.data.domain import without_dry_land
from lrnr_jax.run.reporting import Extra


def load(args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
    """The training and the withheld frames, without the land that stays dry."""
    return alternate(without_dry_land(lrnr.read(tsunami.output(**chosen_size(args)))))


def extras(train: lrnr.Snapshots, withheld: lrnr.Snapshots) -> dict[str, Extra]:
    """The error of the wave's height, beside that of cubic interpolation."""
    from experiments.wave_height import measure_wave

    return {"wave": partial(measure_wave, train, withheld)}


EXPERIMENT = Experiment("tsunami", __doc__, load, add_arguments=add_size_arguments, extras=extras)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

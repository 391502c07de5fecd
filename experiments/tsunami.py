"""A 2 m tsunami over a rough bed, from GeoClaw: fit the even frames, and score the odd."""

import argparse
from functools import partial

import lrnr_jax as lrnr
from experiments.amr import add_size_arguments, chosen_size
from experiments.driver import Experiment, alternate
from experiments.problems import tsunami
from lrnr_jax.data.domain import without_dry_land
from lrnr_jax.run.reporting import Extra


class Tsunami:
    """The run's frames, which its wave-height study needs again after the fit."""

    def load(self, args: argparse.Namespace) -> tuple[lrnr.Snapshots, lrnr.Snapshots]:
        """The training and the withheld frames, without the land that stays dry."""
        data = without_dry_land(lrnr.read(tsunami.output(**chosen_size(args))))
        self._train, withheld = alternate(data)
        return self._train, withheld

    def extras(self, withheld: lrnr.Snapshots) -> dict[str, Extra]:
        """The error of the wave's height, beside that of cubic interpolation."""
        from experiments.wave_height import measure_wave

        return {"wave": partial(measure_wave, self._train, withheld)}


_RUN = Tsunami()
EXPERIMENT = Experiment(
    "tsunami", __doc__, _RUN.load, add_arguments=add_size_arguments, extras=_RUN.extras
)

if __name__ == "__main__":
    raise SystemExit(EXPERIMENT.main())

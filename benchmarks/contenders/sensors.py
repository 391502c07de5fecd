"""Fields from gauge readings by python-sensors and by pyshred.

Each takes the training runs, the withheld runs to choose its settings on, the gauges' cells and
the number of frames read. It returns a function from readings (R, frames, P, C) to fields.
"""

import contextlib
import io
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from benchmarks.trials import Trials

Rebuild = Callable[[Float[np.ndarray, "R frames P C"]], Float[np.ndarray, "R T N C"]]

# The noise levels tried in python-sensors' regularised reconstruction, in scaled units.
_NOISES = np.geomspace(1e-3, 3, 8)
_FRAME_MODES = 60
# SHRED's training stops early if the withheld error has not improved for `_PATIENCE` epochs.
_EPOCHS = 400
_PATIENCE = 40
_SHRED_MODES = 60


class _Given:
    """An optimizer for python-sensors that returns the given sensors as its ranking."""

    def __init__(self, sensors: Int[np.ndarray, " n"]) -> None:
        self.sensors = sensors

    def fit(self, basis: np.ndarray) -> "_Given":
        return self

    def get_sensors(self) -> Int[np.ndarray, " n"]:
        return self.sensors.copy()


def linear_by_run(train: Trials, withheld: Trials, cells: np.ndarray, frames: int) -> Rebuild:
    """A POD of whole runs, in which every reading is a sensor. It also predicts later frames."""
    shape = train.values.shape[1:]
    sensors = np.arange(np.prod(shape)).reshape(shape)[:frames, cells]
    seen = withheld.readings(cells, frames)
    return _linear(train.values, sensors, len(train.values) - 1, seen, withheld.values)


def linear_by_frame(train: Trials, withheld: Trials, cells: np.ndarray, frames: int) -> Rebuild:
    """A POD of single frames, each rebuilt from its own readings: the usual use."""

    def singly(runs: np.ndarray) -> np.ndarray:
        return runs[:, :frames].reshape(-1, *runs.shape[2:])

    shape = train.values.shape[2:]
    sensors = np.arange(np.prod(shape)).reshape(shape)[cells]
    seen = singly(withheld.readings(cells, frames))
    rebuild = _linear(singly(train.values), sensors, _FRAME_MODES, seen, singly(withheld.values))
    return lambda readings: rebuild(singly(readings)).reshape(len(readings), frames, *shape)


def _linear(
    samples: np.ndarray, sensors: np.ndarray, modes: int, seen: np.ndarray, truth: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """SSPOR on centred, scaled samples, at the noise level that gives `truth` best from `seen`."""
    from pysensors.basis import SVD
    from pysensors.reconstruction import SSPOR

    mean = samples.mean(axis=0)
    scale = np.broadcast_to((samples - mean).reshape(-1, mean.shape[-1]).std(axis=0), mean.shape)
    sensors = sensors.ravel()
    basis = SVD(n_basis_modes=modes, random_state=0)
    model = SSPOR(basis, _Given(sensors), n_sensors=len(sensors))
    model.fit(((samples - mean) / scale).reshape(len(samples), -1), seed=0)
    position = {sensor: i for i, sensor in enumerate(sensors)}
    order = [position[sensor] for sensor in model.selected_sensors]

    def rebuild(readings: np.ndarray, noise: float) -> np.ndarray:
        scaled = (readings.reshape(len(readings), -1) - mean.flat[sensors]) / scale.flat[sensors]
        return mean + scale * model.predict(scaled[:, order], noise=noise).reshape(-1, *mean.shape)

    best = min(_NOISES, key=lambda noise: abs((rebuild(seen, noise) - truth) / scale).mean())
    return lambda readings: rebuild(readings, best)


def shred(train: Trials, withheld: Trials, cells: np.ndarray, frames: int) -> Rebuild:
    """SHRED's LSTM and decoder, which give each frame from the readings up to that frame."""
    import torch
    from pyshred import SHRED, ParametricDataManager, ParametricSHREDEngine

    torch.manual_seed(0)
    # It does not shuffle, and it needs a test set, for which one withheld run is repeated.
    order = np.random.default_rng(0).permutation(len(train.values))
    parts = ((train, order), (withheld, slice(None)), (withheld, slice(1)))
    values = np.concatenate([runs.values[rows, :frames] for runs, rows in parts])
    seen = np.concatenate([runs.readings(cells, frames)[rows] for runs, rows in parts])
    shares = np.array([len(order) + 0.5, len(withheld.values), 0.5]) / len(values)
    manager = ParametricDataManager(frames, *shares)
    manager.add_data(
        values,
        "fields",
        measurements=seen.reshape(len(seen), frames, -1),
        compress=_SHRED_MODES,
    )
    training, validation, _ = manager.prepare()
    network = SHRED(sequence_model="LSTM", decoder_model="MLP")
    with contextlib.redirect_stdout(io.StringIO()):
        network.fit(training, validation, num_epochs=_EPOCHS, patience=_PATIENCE, verbose=False)
    engine = ParametricSHREDEngine(manager, network)

    def rebuild(readings: np.ndarray) -> np.ndarray:
        latents = engine.sensor_to_latent(readings.reshape(len(readings), frames, -1))
        return engine.decode(latents)["fields"].reshape(len(readings), *values.shape[1:])

    return rebuild

"""One small run that the tests of the commands share."""

import numpy as np
import pytest

from lrnr_jax.cli import main
from tests.cli.calls import fit_arguments
from tests.waves import TIMES, X, exact


@pytest.fixture(scope="session")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "wave.npz"
    values = exact(TIMES, X)
    np.savez(path, t=TIMES, x=X, front=values[..., 0], pulse=values[..., 1])
    return path


@pytest.fixture(scope="session")
def run(source):
    out = source.parent / "run"
    assert main(fit_arguments(source, out)) == 0
    return out

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

from lrnr_jax import Config
from lrnr_jax.training.config import as_toml, read_settings


@pytest.mark.parametrize(
    "settings",
    [
        *({"width": w} for w in (0, 2.5, "96", True)),
        *({"seconds": s} for s in (0, -1, np.nan, np.inf)),
        *({"rank": r} for r in (0, [3], [2, (1, 2, 3)], "high")),
        {"rank": 9, "width": 8},
        {"rank": [2, 2], "depth": 3},
        {"depth": 1},
        {"steps": -5},
        {"activation": "swish"},
        {"optimizer": None},
        {"importance": 1.0},
        *({"tol": tol} for tol in (0, 1, np.nan, "1%")),
        {"stop_early": 1},
        {"rank": [2, (10**6, 1)]},
        {"activation": ["tanh"] * 1000},
        {"seconds": 10**400},
        {"head": ["linear"]},
        {"log": True},
        {"positive": [1]},
    ],
)
def test_an_impossible_setting_is_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Config(**settings)


def test_it_is_frozen():
    with pytest.raises(FrozenInstanceError):
        Config().width = 3


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_toml_round_trips_as_editors_save_it(tmp_path, encoding):
    config = Config(rank=[2, (3, 0)], activation=["sine"], seconds=np.float32(2), sparsity=1e-9)
    config = replace(config, log=["\N{MATHEMATICAL ITALIC SMALL RHO}", 'a "b"\\c'])
    (tmp_path / "c.toml").write_text(as_toml(config), encoding=encoding, newline="\r\n")
    assert Config(**read_settings(tmp_path / "c.toml")) == config


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("widht = 3", "did you mean 'width'"),
        ("seconds = 2,5", "not TOML"),
        ("width = 0", "c.toml: width"),
        ("format_version = 4", "upgrade"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_settings(tmp_path / "c.toml")


@pytest.mark.parametrize(
    "name", ["width", "rank", "depth", "hyper_width", "hyper_depth", "batch_times", "batch_points"]
)
def test_a_size_past_its_limit_is_refused_with_the_setting_to_lower(name):
    with pytest.raises(ValueError, match=f"{name} must be .* to \\d+.*; lower `{name}`"):
        Config(**{name: 10**9})

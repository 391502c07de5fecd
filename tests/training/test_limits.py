"""Fits that cannot work end in one line, in a process with little memory, time and disk."""

import json
import sys

import pytest

import lrnr_jax as lrnr
from lrnr_jax.training import defaults
from lrnr_jax.training.fit import check_fit
from tests.training.waves import finish, fronts, python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's resource limits")

TOO_LARGE = [
    ({"batch_points": 10**9}, "batch_points"),
    ({"batch_points": 10**6}, "batch_points"),
    ({"batch_times": 10**5, "batch_points": 1000}, "batch_times"),
    ({"width": 10**6}, "width"),
    ({"width": 30_000, "rank": 3000}, "rank"),
    ({"hyper_width": 8000, "hyper_depth": 50}, "hyper_width"),
    ({"depth": 10**5}, "depth"),
]

CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (4 * 2**30,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
import lrnr_jax as lrnr
from tests.training.waves import BRIEF, fronts
folder, said = sys.argv[1], []
def attempt(call):
    try:
        call()
    except (ValueError, OSError) as error:
        said.append(str(error))
for settings in json.loads(sys.argv[2]):
    attempt(lambda: lrnr.fit(fronts(), lrnr.Config(**settings)))
model = lrnr.fit(fronts(), BRIEF).model
lrnr.save(model, f"{folder}/model")
resource.setrlimit(resource.RLIMIT_FSIZE, (3072, 3072))
attempt(lambda: lrnr.fit(fronts(), BRIEF, checkpoint=f"{folder}/checkpoint"))
attempt(lambda: lrnr.save(model, f"{folder}/model", overwrite=True))
print(json.dumps(said))
"""


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """The folder, and all that the process printed."""
    folder = tmp_path_factory.mktemp("capped")
    settings = json.dumps([settings for settings, _ in TOO_LARGE])
    code = finish(python("-c", CAPPED, folder, settings, log=folder / "log"))
    printed = (folder / "log").read_text()
    assert code == 0, printed
    return folder, printed


@pytest.mark.slow
def test_a_fit_that_is_too_large_names_what_to_lower(capped):
    for (_, name), message in zip(TOO_LARGE, json.loads(capped[1])[:-2], strict=True):
        assert f"`{name}`" in message


@pytest.mark.slow
def test_a_failed_write_is_one_line_with_the_path_and_loses_nothing(capped):
    folder, printed = capped
    assert len(printed.splitlines()) == 1
    for name, message in zip(["checkpoint", "model"], json.loads(printed)[-2:], strict=True):
        assert message.startswith(f"{folder / name} could not be written (File too large)")
    assert sorted(path.name for path in folder.iterdir()) == ["log", "model"]
    assert lrnr.load(folder / "model").fields == fronts().fields


def test_the_papers_largest_fit_is_let_through_on_a_laptop(monkeypatch):
    monkeypatch.setattr(defaults, "device_bytes", lambda: 4e9)
    paper = {"width": 2000, "rank": 190, "depth": 4, "batch_times": 1}
    check_fit(fronts(), lrnr.Config(**paper, batch_points=20_000))
    with pytest.raises(ValueError, match=r"4\.0 GB are there; lower `batch_points`"):
        check_fit(fronts(), lrnr.Config(**paper, batch_points=200_000))

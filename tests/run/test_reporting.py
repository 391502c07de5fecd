import json

import pytest

import lrnr_jax as lrnr
from lrnr_jax.run.reporting import draw_modes, write_report
from tests.meshes import quick, sea
from tests.reduction.samples import random_model


@pytest.mark.slow
def test_a_report_from_python_of_a_sea_on_amr_with_a_coast(tmp_path):
    data = sea("amr", surface=True).where(lambda points, _: points[:, 1] < 0.8)
    train, withheld = data[::2], data[1::2]
    result = lrnr.fit(train, quick())
    page = write_report(result, train, withheld, tmp_path / "new")
    metrics = json.loads((page.parent / "metrics.json").read_text())
    assert metrics["verdict"]["sentence"] == lrnr.assess(result.model, train, withheld).verdict
    assert {"prediction.png", "prediction_1.png", "animation.gif"} < set(metrics["figures"])
    assert page.read_text(encoding="utf-8").count("<img") == len(metrics["figures"]) - 1
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write_report(result, train, withheld, page.parent)
    with pytest.raises(ValueError, match="model="):
        write_report(result.model, train, withheld, tmp_path)


@pytest.mark.slow
def test_the_modes_of_constant_fields_can_be_drawn(tmp_path):
    paths = draw_modes(random_model(scale=(0.0, 0.0)), tmp_path, count=1)
    assert sorted(paths) == sorted(tmp_path.iterdir())


def test_an_unknown_field_is_named(tmp_path):
    with pytest.raises(ValueError, match="choose among"):
        draw_modes(random_model(), tmp_path, field="rho")

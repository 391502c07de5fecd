from dataclasses import replace

import numpy as np
import pytest

import lrnr_jax as lrnr
from lrnr_jax.data.metadata import UNIX_SECONDS, Metadata
from lrnr_jax.report.comparison import plot
from tests.meshes import quick, sea
from tests.reduction.samples import data_of, random_model


def test_a_line_is_the_model_at_the_nearest_frame():
    model = random_model()
    (whole, _zoom) = plot(model, data_of(model), field="u", times=[0.8]).axes
    x, drawn = whole.lines[-1].get_data()
    np.testing.assert_allclose(drawn, model.predict(0.75, x)[0, :, 1], atol=1e-5)
    assert (whole.get_title(), whole.get_ylabel()) == ("t = 0.75", "u")


def test_a_field_on_a_log_scale_is_drawn_as_its_logarithm():
    model = random_model()
    model = replace(model, units=replace(model.units, log_fields=(False, True)))
    (whole, _zoom) = plot(model, data_of(model), field="u", times=[0.8]).axes
    x, drawn = whole.lines[-1].get_data()
    np.testing.assert_allclose(10**drawn, model.predict(0.75, x)[0, :, 1], rtol=1e-5)
    assert whole.get_ylabel() == "log10 of u"


def test_a_plane_shows_the_wave_without_its_bed_and_no_land():
    data = sea("grid").where(lambda points, _: points.min(axis=1) < 0.6)
    data = replace(data, metadata=Metadata((("h", "m"), ("x", "$km")), UNIX_SECONDS))
    figure = plot(lrnr.fit(data, quick(steps=20)).model, data, times=["1970-01-01"])
    assert figure.get_suptitle() == "h − background [m]"
    assert (figure.axes[0].get_title(), figure.axes[0].get_xlabel()) == (
        "data, 1970-01-01",
        r"x [\$km]",
    )
    images = [ax.images[0].get_array() for ax in figure.axes[:3]]
    assert images[0].max() == pytest.approx(0.1, rel=0.1)
    assert all(image.mask[-1, -1] and not image.mask[0, -1] for image in images)


def test_faulty_input_is_named():
    model = random_model()
    for options, message in (({"field": "rho"}, "choose among"), ({"times": []}, "times must")):
        with pytest.raises(ValueError, match=message):
            plot(model, data_of(model), **options)
    with pytest.raises(ValueError, match="model must be a Model"):
        plot(data_of(model), model)

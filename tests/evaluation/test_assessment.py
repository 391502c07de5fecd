import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_interp_spline

from lrnr_jax import Snapshots, correct, fit
from lrnr_jax.common.affine import Affine
from lrnr_jax.evaluation.assessment import assess
from lrnr_jax.evaluation.scoreboard import CORRECTED, NETWORK, STILL, scoreboard
from lrnr_jax.evaluation.scores import Scores, score
from lrnr_jax.evaluation.verdict import Evidence, judge
from lrnr_jax.model.errors import Errors, model_errors
from tests.meshes import quick, sea
from tests.reduction.samples import data_of, random_model


def scores(variation, **methods):
    """Scores with these errors, as fractions of what varies: one, or by field, or by frame too."""
    names = {"network": NETWORK, "corrected": CORRECTED, "still": STILL}
    errors = {}
    for name, fractions in ({"still": 1.0, "constant": 1.0} | methods).items():
        by_frame = np.atleast_2d(fractions) * np.ones(len(variation))
        l1 = by_frame.mean(axis=0)
        errors[names.get(name, name)] = Errors((), l1, l1, l1, by_frame, l1 * variation, l1)
    return Scores(9, errors, variation)


def verdict(trained, variation=None, **withheld):
    variation = np.ones(np.size(trained)) if variation is None else np.array(variation)
    unseen = scores(variation, **withheld) if withheld else None
    fields = tuple("uvw"[: len(variation)])
    trained = scores(variation, network=trained)
    return judge(Evidence(fields, trained, unseen, ("cubic",), "frame", (9, 4)))


@pytest.mark.parametrize(
    ("trained", "withheld", "grade", "useless"),
    [
        (0.0018, {"network": 0.0019, "cubic": 0.05}, "good", False),
        (0.0018, {"network": 0.0019, "cubic": 0.0001}, "good", False),
        (0.08, {"network": 0.09, "corrected": 0.014, "cubic": 0.048}, "good", False),
        (0.03, {"network": 0.03, "cubic": 0.004}, "underfitted", False),
        (1.1, {"network": 1.24, "cubic": 1.36}, "underfitted", True),
        (0.02, {"network": 1.24, "cubic": 1.36}, "short of frames", True),
        (0.02, {"network": 0.2, "cubic": 0.5}, "short of frames", False),
        (1.0, {"network": 1.0, "corrected": 0.02, "cubic": 0.02}, "underfitted", True),
        (
            [3e3, 0.06, 0.06],
            {"network": [3e3, 0.06, 0.06], "cubic": [0.05] * 3},
            "underfitted",
            True,
        ),
        # One frame in fifty is lost; and a network that is lost, though its correction is not.
        (0.01, {"network": [[0.01]] * 49 + [[1.0]], "cubic": 0.1}, "short of frames", False),
        (1.0, {"network": 1.0, "corrected": 0.001, "cubic": 0.02}, "underfitted", False),
        (0.01, {}, "untested", False),
        (0.9, {}, "underfitted", True),
    ],
)
def test_grades(trained, withheld, grade, useless):
    found = verdict(trained, **withheld)
    assert (found.grade, found.useless) == (grade, useless)
    assert f"The model is {grade}" in found.sentence
    assert ("useless" in found.sentence) == useless


def test_the_verdict_does_not_depend_on_the_units_of_a_field():
    found = {"network": [0.01, 1], "cubic": [0.1, 1.3]}
    found = [verdict([0.01, 0.01], [unit, 1], **found) for unit in (1e-19, 1, 1e19)]
    assert len(set(found)) == 1 and found[0].useless


def test_frames_that_chose_the_correction_do_not_flatter_it():
    unseen = scores(np.ones(1), network=0.1, corrected=0.04, cubic=0.2)
    evidence = Evidence(("u",), unseen, unseen, ("cubic",), "frame", (9, 4))
    assert judge(evidence).grade == "good"
    found = judge(evidence._replace(optimism=(1.5,)))
    assert found.grade != "good" and "misses 6%" in found.sentence and "up to 50%" in found.sentence


def test_it_says_when_the_network_adds_nothing():
    for network, rival, nothing in [(2e-3, 1e-4, True), (1e-7, 1e-6, True), (2e-3, 1e-2, False)]:
        found = verdict(network, network=network, cubic=rival)
        assert ("The network adds nothing here" in found.sentence) == nothing


@given(*[st.floats(1e-4, 10)] * 3)
def test_a_good_model_is_never_useless_and_always_accurate(trained, network, cubic):
    found = verdict(trained, network=network, cubic=cubic)
    assert found.grade != "good" or (network <= 0.05 and not found.useless)
    assert found.useless == (network >= 0.5)


def shifted(model, centre, scale):
    values = Affine.of(model.fields, centre, scale)
    return replace(model, units=replace(model.units, values=values))


def test_a_flat_model_of_a_warm_sea_is_useless_however_small_its_relative_error():
    truth = shifted(random_model(), [290, 290], [1, 1])
    data = data_of(truth)
    found = assess(shifted(truth, [290, 290], [0, 0]), data[::2], data[1::2])
    assert (found.withheld.errors[NETWORK].l1 < 0.01).all()
    assert found.useless and "lrnr.fit(" in found.advice


def test_the_numbers_are_those_of_numpy():
    model = random_model()
    data = data_of(model, times=np.linspace(0, 2, 11))
    found = assess(model, data[::2], data[1::2])
    u = np.array([data.frame(i).values for i in range(len(data))])
    error = abs(np.asarray(model.predict(data.times, data.frame(0).points), float) - u)
    varies = abs(u - np.median(u[::2], axis=0))
    for side, frames in ((found.trained, slice(0, None, 2)), (found.withheld, slice(1, None, 2))):
        mean = error[frames].mean(axis=(0, 1))
        np.testing.assert_allclose(side.errors[NETWORK].mean, mean, rtol=1e-2)
        np.testing.assert_allclose(side.relative(), mean / varies[frames].mean((0, 1)), rtol=1e-2)
    assert (found.trained.frames, found.withheld.frames, found.grade) == (6, 5, "good")
    assert {"linear in time", "spline of degree 5", "constant"} < found.withheld.errors.keys()
    facts = json.loads(json.dumps(found.as_dict()))
    by_frame = facts["by_frame"]
    assert by_frame["times"] == data.times[1::2].tolist() and facts["sample"] is None
    spline = make_interp_spline(data.times[::2], u[::2], 5)(data.times[1::2])
    expected = abs(spline - u[1::2]).mean(axis=1) / varies[1::2].mean((0, 1))
    np.testing.assert_allclose(found.withheld.by_frame("spline of degree 5"), expected, rtol=1e-2)
    best = [facts["errors"][name]["varying"][c] for c, name in enumerate(facts["best_rival"])]
    np.testing.assert_allclose(np.mean(by_frame["rival"], axis=0), best)
    assert found.verdict in str(found) and "5 withheld frames" in str(found)


def test_a_model_is_not_called_good_on_frames_that_it_saw():
    model = random_model()
    data = data_of(model)
    assert assess(model, data).grade == "untested"
    with pytest.warns(UserWarning, match="4 of the 4 withheld frames are in train too"):
        assess(model, data, data[1::2])
    with pytest.raises(ValueError, match="withheld has the fields"):
        assess(model, data, data.select("p"))


def test_a_correction_that_holds_the_withheld_frames_is_not_scored_on_them():
    truth = random_model()
    data = data_of(truth)
    model = correct(shifted(truth, [50, 50], [1, 1]), data)
    with pytest.warns(UserWarning, match="only the network is judged"):
        found = assess(model, data[::2], data[1::2])
    assert CORRECTED not in found.withheld.errors and found.useless


def test_fifty_fields_fit_a_terminal():
    facts = assess(random_model(), *(data_of(random_model())[i::2] for i in (0, 1))).as_dict()
    facts["fields"] = [f"mass_fraction_of_species_number_{c}\x1b" for c in range(50)]
    facts["units"] = ["kg m-3"] * 50
    for table in (facts["errors"], facts["training_errors"]):
        for measures in table.values():
            measures |= {name: 25 * values for name, values in measures.items()}
    lines = scoreboard(facts).splitlines()
    assert len(lines) == 52 and max(map(len, lines)) <= 100
    assert all(line.isprintable() for line in lines) and "_49" in lines[-1]


def test_a_rough_bed_on_changing_meshes_does_not_pass_for_motion():
    data = sea("amr")
    found = assess(fit(data[::2], quick(steps=1)).model, data[::2], data[1::2])
    # The wave is 10 cm high, over a fifth of the sea, and the bed varies by hundreds of metres.
    assert found.withheld.variation[0] == pytest.approx(0.022, rel=0.5)
    assert found.useless


@pytest.mark.parametrize("moving", [False, True])
def test_a_sample_of_cells_is_as_exact_as_it_says(moving):
    model = random_model()
    rng = np.random.default_rng(0)
    times = np.linspace(0, 2, 7)
    lower, upper = model.units.points.bounds
    # Cells that differ in volume by a factor of a thousand, and a front that the model lacks.
    points = [rng.uniform(lower, upper, (20_000, len(lower))) for _ in times]
    points = points if moving else points[:1] * len(times)
    values = [
        model.predict(t, x)[0] + np.tanh(20 * (x[:, :1] - np.quantile(x[:, 0], t / 2)))
        for t, x in zip(times, points, strict=True)
    ]
    volumes = [1000 ** ((x[:, -1] - lower[-1]) / (upper - lower)[-1]) for x in points]
    data = Snapshots.from_points(times, points, values, volumes=volumes)
    found = score(model, data[::2], data[1::2], cells=3 * 1024)
    assert found.sample[:2] == (3 * 1024, 60_000) and 0 < found.sample.uncertainty < 0.03
    exact = model_errors(model, data[1::2]).mean
    np.testing.assert_allclose(found.errors[NETWORK].mean, exact, rtol=3 * found.sample.uncertainty)

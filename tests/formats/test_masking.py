import numpy as np
import pytest

from lrnr_jax import read
from tests.formats.advice import noticed, offers
from tests.formats.wavefiles import LINE, T, X, assert_wave, save_csv, save_netcdf, save_npz

DEPTH = np.broadcast_to([5.0, 5, 5, 5, 0], LINE.shape)


def as_netcdf(path, **fields):
    return save_netcdf(path, t=("t", T), x=("x", X), **{k: ("t x", v) for k, v in fields.items()})


@pytest.fixture(
    params=[
        as_netcdf,
        lambda path, **fields: save_npz(path, t=T, x=X, **fields),
        lambda path, **fields: save_csv(path, t=T[:, None], x=X, **fields),
    ],
    ids=["netcdf", "npz", "csv"],
)
def save(request, tmp_path):
    return lambda **fields: request.param(tmp_path / "data", **fields)


@pytest.mark.parametrize("fields", [None, "eta", [0], ["eta", "h"]])
def test_fields_have_no_say_in_what_is_dry(save, fields):
    assert_wave(read(save(eta=LINE, h=DEPTH), fields=fields, dry_tolerance=1e-3), cells=4)


def test_an_unnamed_depth_is_the_first_field_stored(save):
    data, notices = noticed(save(q0=DEPTH, q1=LINE), fields="q1", dry_tolerance=1e-3)
    assert_wave(data, cells=4)
    assert "the first, q0" in notices


@pytest.mark.parametrize("fields", [{"eta": DEPTH}, {"q0": LINE}])
def test_a_surface_is_not_taken_for_the_depth(save, fields):
    with pytest.raises(ValueError, match="needs the depth"):
        read(save(**fields), dry_tolerance=1e-3, skip_damaged=True)


def test_a_stated_depth_comes_before_a_named_one(tmp_path):
    stated = {"standard_name": "sea_floor_depth_below_sea_surface"}
    fields = {"u": ("t x", LINE), "h": ("t x", 1 + 0 * DEPTH), "d": ("t x", DEPTH, stated)}
    path = save_netcdf(tmp_path / "data", t=("t", T), x=("x", X), **fields)
    assert_wave(read(path, fields="u", dry_tolerance=0), cells=4)


@pytest.mark.parametrize("sentinel", [1e30, float(np.float32(-1e20)), -9999, -999.9])
def test_a_sentinel_is_pointed_out_and_can_be_masked(save, sentinel):
    path = save(u=np.where(X == 2, sentinel, LINE))
    data, notices = noticed(path)
    assert len(data.frame(0).points) == 5
    [offer] = offers(notices)
    assert_wave(read(path, **offer), cells=4)


def test_piv_vectors_that_are_flagged_or_masked_are_left_out(save):
    path = save(u=LINE, v=LINE, flags=0 * LINE + (X == 1), mask=0 * LINE + (X == 3))
    data, notices = noticed(path)
    assert (data.fields, data.frame(0).points.ravel().tolist()) == (("u", "v"), [0, 2, 4])
    assert "flags, mask" in notices
    assert_wave(read(path, fields="u,flags,mask"))


def test_a_mask_of_unknown_meaning_is_pointed_out(save):
    path = save(u=LINE, mask=DEPTH / 5)
    assert read(path, **offers(noticed(path)[1])[0]).fields == ("u",)


@pytest.mark.parametrize(("heading", "wraps"), [(340, True), (100, False)])
def test_a_direction_that_crosses_north_is_pointed_out(tmp_path, heading, wraps):
    angle = ("t x", (heading + 200 * T[:, None] + X) % 360, {"units": "degree"})
    _, notices = noticed(save_netcdf(tmp_path / "data", t=("t", T), x=("x", X), mwd=angle))
    assert ("sine and cosine" in notices) == wraps


@pytest.mark.parametrize(
    ("options", "meant"),
    [
        ({"fields": "presure"}, "pressure"),
        ({"fields": "u,Pres"}, "pressure"),
        ({"axes": "xx"}, "x"),
    ],
)
def test_a_misspelt_name_gets_a_suggestion(save, options, meant):
    with pytest.raises(ValueError, match=f"Did you mean '{meant}'"):
        read(save(u=LINE, pressure=LINE), **options)


def test_a_vector_is_chosen_by_its_own_name(tmp_path):
    path = save_npz(tmp_path / "data", t=T, x=X, v=np.ones((3, 5, 2)), v_max=LINE)
    assert read(path, fields="v").fields == ("v_0", "v_1")
    assert read(path, fields="v_max,v_1").fields == ("v_max", "v_1")


def test_large_values_are_no_sentinels(save):
    assert len(read(save(mass=1e30 * (2 + LINE), p=np.where(X == 2, 999, 990 + LINE)))) == 3


def test_times_that_float32_ran_together_are_refused(tmp_path):
    times = (1.7e9 + 60 * np.arange(6)).astype(np.float32)
    with pytest.raises(ValueError, match=r"float32 lost.*steps by 128"):
        read(save_npz(tmp_path / "data", t=times, x=X, u=np.ones((6, 5))))
    restart = np.float32([0, 1, 1, 2])
    data, notices = noticed(save_npz(tmp_path / "data", t=restart, x=X, u=np.ones((4, 5))))
    assert (len(data), "repeats" in notices) == (3, True)

"""The commands that use any saved model: predict, forecast, compress, export and modes."""

import zipfile
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import lrnr_jax as lrnr
from lrnr_jax.cli import flags, output, saved
from lrnr_jax.cli.output import Output, Points, Rows, check_new, columns_of, output_flags
from lrnr_jax.cli.shell import NOT_GOOD, Reply, command, flag, one_of
from lrnr_jax.common.arguments import check_positive, check_whole
from lrnr_jax.common.notices import gathered
from lrnr_jax.formats.write import format_of
from lrnr_jax.run.origin import origin_of

_PREDICTED_TIMES = 101
# The user is told of `--tol auto` if their tolerance is this many times tighter.
_NEEDLESSLY_TIGHT = 3


@command(
    flags.run_flag("a run, a model or a FastLRNR"),
    *output_flags(f"{_PREDICTED_TIMES} over the fitted range"),
    flags.PARAMETERS,
    flag("--band", "add FIELD_lower and FIELD_upper, a 95%% band"),
)
def predict(args: Namespace) -> Reply:
    """Evaluate a saved model on a grid, on a mesh, at gauges or along a track, and write a file.

    lrnr predict run --times 0:0.038:400 --grid 2000 --out fine.nc
    lrnr predict run --times 0.5 --grid -1:1:300 -1:1:200 --out frames   (Clawpack frames)
    lrnr predict run --times 2024-02-01:2024-02-08:29 --mesh --out week.pvd   (for ParaView)
    lrnr predict run --gauges gauges.csv --out series.csv   (with a column of times, a track)
    lrnr predict family --parameters left=900 right=80 --at 0.3 0.7 --out series.npz
    """
    from lrnr_jax.model.model import predict_frame

    model = saved.load_model(args.run) if args.band else saved.load(args.run)
    mu = saved.parameters(args, model)
    out = Output(args, model)
    times = out.times_or_even(model.time_range, _PREDICTED_TIMES)
    # This warns of times and parameters outside the fitted range, once for all.
    model.units.scaled_inputs(times, mu)

    def values(time: float, points: Points) -> Rows:
        if isinstance(model, lrnr.FastLRNR):
            where = None if len(model.gauges) else points
            return np.asarray(model.predict([time], where, parameters=mu))[0]
        # This works in float64, which keeps a small wave on a deep sea.
        best = predict_frame(model, time, points, mu)
        ends = model.band([time], points, parameters=mu) if args.band else ()
        return np.hstack([best, *(end[0] for end in ends)])

    along = None
    if isinstance(model, lrnr.Model) and not args.band:
        along = partial(model.predict_at, parameters=mu)
    return out.write(times, values, columns_of(model, band=args.band), along)


@command(
    flags.run_flag("a run, or a model with --data"),
    flag("--data DATA", "the frames that it was fitted to (default: the run's own)", nargs="+"),
    flag("--tol TOL", "the relative error of the horizon", type=float, default=0.1),
    flag(
        "--refit-steps N",
        "of the backtest's own fit (default 2000); it is not needed after --withhold-last",
        type=int,
    ),
    *output_flags("each frame up to the horizon"),
    flags.PARAMETERS,
)
def forecast(args: Namespace) -> Reply:
    """Continue a saved model past its last frame, with the error to expect, and write a file.

    lrnr forecast run --out ahead.nc                 (each frame up to the horizon)
    lrnr forecast run --tol 0.02 --times 0.04:0.045:11 --at 0.7 --out series.csv
    lrnr forecast family --parameters left=900 right=80 --out ahead.npz
    """
    from lrnr_jax.forecasting.forecast import forecast_frame, warn_beyond

    model = saved.load_model(args.run)
    mu = saved.parameters(args, model)
    # Whatever can be refused is refused before the slow refit.
    check_positive(args.tol, "--tol")
    out = Output(args, model)
    refit = None
    if args.refit_steps is not None:
        refit = lrnr.Config(steps=check_whole(args.refit_steps, "--refit-steps"))
    check_new(args.out, args)
    model.units.scaled_inputs(model.time_range[1], mu)

    with gathered():  # The user had these notices during the fit.
        origin = origin_of(args.run, tuple(args.data or ()))
        # Linear dynamics need every frame of a run, those that the fit withheld included.
        parts = (origin if model.parameter_names else replace(origin, withhold=0)).parts()
    ahead = lrnr.forecast(
        model, parts.train, tol=args.tol, refit=refit, withheld=None if refit else parts.last
    )
    times = ahead.frame_times() if out.times is None else out.times
    trusted = warn_beyond(ahead, times)

    # The expected errors are written in a way that moves none of the forecast's columns.
    format = format_of(args.out, args.format)
    names = [f"{field}_expected_error" for field in model.fields]
    as_fields = format not in ("npz", "csv", "clawpack")
    table = args.out.with_name(f"{args.out.stem}_expected_error.csv")
    check_new(None if as_fields or format == "npz" else table, args)

    def values(time: float, points: Points) -> Rows:
        best = forecast_frame(ahead, time, points, mu)
        return np.hstack([best, ahead.error(time).repeat(len(best), axis=0)]) if as_fields else best

    columns = columns_of(model) | dict.fromkeys(names if as_fields else (), "")
    text, facts, _ = out.write(times, values, columns)
    times = out.track.times if out.track else times
    errors = ahead.error(times)
    if format == "npz":
        with zipfile.ZipFile(args.out, "a") as file, file.open("expected_error.npy", "w") as entry:
            np.save(entry, errors)
    elif not as_fields:
        output.write_table(table, ["t", *names], np.column_stack([times, errors]).tolist())
        text += f", and the expected errors to {table}"
    facts = ahead.as_dict() | facts | {"errors": errors.tolist()}
    return Reply(f"{ahead}\n{text}", facts, 0 if trusted else NOT_GOOD)


@command(
    flags.run_flag("a run or a model"),
    flag("--out OUT", "the folder to write", type=Path, required=True),
    one_of(flags.GAUGES, flags.AT, flags.REGION, required=True),
    flag(
        "--tol TOL",
        "relative L2 error of each field, or auto: a third of the model's own",
        type=flags.number_or_text,
        default=1e-4,
    ),
    flag(
        "--method METHOD",
        "trained fits a small network, in up to a minute per gauge; output and eim (the paper's) "
        "select neurons, in seconds; auto takes the one that pays",
        choices=["auto", "trained", "output", "eim"],
        default="auto",
    ),
    flag("--max-rank R", "the most neurons in a layer", type=int),
    flags.OVERWRITE,
    *flags.TEXT,
)
def compress(args: Namespace) -> Reply:
    """Compress a saved model to a FastLRNR, for some gauges or a region.

    lrnr compress run --at 0.3 0.7 --tol auto --out fast
    lrnr compress run --gauges gauges.csv --tol 1e-3 --out fast
    lrnr compress run --region 0.4,0.4 0.5,0.5 --method eim --out fast
    """
    from lrnr_jax.reduction.compression import auto_tolerance, saving
    from lrnr_jax.runtime.archive import check_archive

    check_archive(args.out, args.overwrite)  # Now, and not after minutes of training.
    model = saved.load_model(args.run)
    options = {"region": saved.region(args), "method": args.method, "max_rank": args.max_rank}
    fast = lrnr.compress(model, saved.gauges(args, model), args.tol, **options)
    lrnr.save(fast, args.out, overwrite=args.overwrite)
    selector = "eim" if args.method == "eim" else "output"
    facts = {
        "path": str(args.out),
        "method": "trained" if fast.scope.trained else selector,
        "widths": fast.widths,
        "tol": fast.scope.tol,
        "met": fast.met,
        "error": fast.error.tolist(),
        "closest": fast.scope.closest,
        "saving": saving(model, fast),
        "gauges": fast.labels,
    }
    outcome = fast.shortfall or (
        f"{'trained' if fast.scope.trained else 'selected'} widths {fast.widths}, within "
        f"{fast.error.max():.1e} of the model, which makes {facts['saving']:.1f} times as many "
        "multiplications"
    )
    if model.accuracy is not None and auto_tolerance(model) >= _NEEDLESSLY_TIGHT * fast.scope.tol:
        outcome += (
            "\nThe model's own error is far above --tol. --tol auto, here "
            f"{auto_tolerance(model):g}, adds about 5% to that error, and allows a smaller network"
        )
    return Reply(f"Wrote {args.out}: {outcome}", facts, 0 if fast.met else NOT_GOOD)


@command(
    flags.run_flag("a FastLRNR, a run or a model"),
    flag(
        "--out OUT",
        "NAME.c (with NAME.h), NAME.f90 (with both of those) or NAME.onnx",
        type=Path,
        required=True,
    ),
    one_of(flags.GAUGES, flags.AT),
    flag("--uncorrected", "leave out a model's correction, for its size"),
    flags.OVERWRITE,
    *flags.TEXT,
)
def export(args: Namespace) -> Reply:
    """Write a FastLRNR or a model as C, Fortran or ONNX, to run without Python.

    lrnr export fast --out gauges.c
    lrnr export fast --out gauges.f90
    lrnr export run --at 0.3 0.7 --out gauges.onnx
    """
    model = saved.load(args.run)
    if args.uncorrected:
        if not isinstance(model, lrnr.Model):
            raise ValueError(f"--uncorrected is for a model, and {args.run} holds a FastLRNR")
        model = model.uncorrected
    paths = lrnr.export(model, args.out, gauges=saved.gauges(args, model), overwrite=args.overwrite)
    return Reply(f"Wrote {', '.join(map(str, paths))}", {"paths": list(map(str, paths))})


@command(
    flags.run_flag("a run or a model"),
    flag("--out OUT", "the folder for the figures", type=Path, required=True),
    flag("--time T", "the time or date to show the modes at (default 3/4 through)"),
    flag("--field NAME", "the field to show (default eta, or the first)"),
    flag("--count N", "how many modes", type=int, default=6),
    flags.PARAMETERS,
    flags.OVERWRITE,
)
def modes(args: Namespace) -> Reply:
    """Draw a saved model's coefficients and hypermodes, and what each mode does to a field.

    lrnr modes run --out modes
    lrnr modes run --out modes --time 0.0285 --field density --count 5
    """
    from lrnr_jax.run.reporting import draw_modes

    if any(args.out.glob("*.png")) and not args.overwrite:
        raise FileExistsError(f"{args.out} holds figures; choose another --out, or add --overwrite")
    model = saved.load_model(args.run)
    mu = saved.parameters(args, model) if args.parameters else None
    time = None
    if args.time is not None:
        time, *others = saved.times([args.time], model, "--time").tolist()
        if others:
            raise ValueError(f"--time is {args.time!r}; give one time")
    paths = draw_modes(
        model, args.out, time=time, field=args.field, count=args.count, parameters=mu
    )
    names = list(map(str, paths))
    return Reply("\n".join(f"Wrote {name}" for name in names), {"figures": names})

"""The subcommands: info, fill, complete, fit, rank and show."""

from typing import TYPE_CHECKING, Any

import click

import jsntd as library
from jsntd.cli import flags, knowledge, stopping, summaries
from jsntd.cli.filling import fill
from jsntd.cli.outputs import Outputs
from jsntd.data.labelled import Labelled
from jsntd.data.scenes import by_pixel
from jsntd.io.packed import discard_copies

if TYPE_CHECKING:
    from jsntd.fitting.result import Result
    from jsntd.noise import Noise

stopping.before_leaving.append(discard_copies)

_RECONSTRUCTED = flags.output(
    "reconstructed", "The estimate of every entry: .npy, .mat, .csv or .nc."
)
_FACTORS = click.option(
    "--factors", metavar="DIR", help="A CSV file for each mode, and the weights or the core."
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(library.__version__, message="jsntd %(version)s")
def jsntd() -> None:
    """Sparse, nonnegative Tucker and CP decompositions of noisy data with gaps.

    FILE is a table; a NumPy, MATLAB, NetCDF, HDF5, AnnData, Matrix Market, ENVI or coordinate file;
    an image stack; or a folder of images, matrices or 10x counts.

    \b
      jsntd info spectra.csv
      jsntd fit spectra.csv --cp --factors parts --plot parts.png
      jsntd fit data.mat --rank 5,5,5 --out model.npz
      jsntd show model.npz --plot model.png
      jsntd fill sensors.csv filled.csv
      jsntd complete data.mat --out filled.csv --intervals
    """


jsntd.add_command(fill)


@jsntd.command()
@click.argument("file")
@flags.reading
def info(file: str, **reading: Any) -> None:
    """Print what is read from a data file."""
    click.echo(summaries.of_data(library.read(file, **reading)))


def _deliver(result: "Result", data: Labelled | None, outputs: Outputs) -> None:
    # Files come before any printing, since a closed pipe ends the command.
    outputs.write(result, data)
    click.echo(summaries.of_model(result))
    for path in filter(None, [outputs.factors, *outputs.paths.values()]):
        click.echo(f"wrote {path}")


def _noise(name: str | None, scale: float | None, start: "Result | None") -> "Noise | str":
    """The noise asked for, or else the kind in the model to start from."""
    from jsntd.noise import NAMED

    if name == "auto":
        if scale is not None:
            raise ValueError("--noise auto estimates the scale; name a noise or drop --noise-scale")
        return name
    kind: Any = NAMED[name or "gaussian"] if name or start is None else type(start.noise)
    if start is not None and kind not in NAMED.values():
        own = getattr(start.noise, "name", kind.__name__)
        raise ValueError(
            f"the model's noise is a user's own {own}, whose code is not in the "
            "file; give --noise, or go on in Python"
        )
    if scale is not None and kind.parameter is None:
        raise ValueError(f"{kind.__name__} noise has no scale; leave out --noise-scale")
    return kind() if scale is None else kind(scale)


def _start(init: str | None, data: Labelled) -> "Result | None":
    """The model to go on from."""
    start = None if init is None else library.load(init)
    if start is not None and start.shape != data.shape:
        raise ValueError(
            f"{init} is a model of shape {start.shape}, but the data has shape {data.shape}; "
            "give the file and the flags that it was fitted with"
        )
    return start


@jsntd.command()
@click.argument("file")
@click.option(
    "--out",
    metavar="FILE",
    required=True,
    help="The filled data, with its gaps marked: .csv, .mat or .nc; or unmarked, .npy.",
)
@click.option("--intervals", is_flag=True, help="Add lower and upper to --out.")
@click.option("--level", type=flags.LEVEL, help="The intervals' probability; 0.9.")
@flags.output("model", "The Tucker model: .npz.")
@flags.output("plot", "Series and slices with their gaps filled: .png, .pdf, .svg or .jpg.")
@click.option("--rank", type=flags.RANK, help="One per mode (5,5,5), or one number; auto.")
@click.option("--noise", type=flags.NoiseName(), help="A likelihood, such as poisson; auto.")
@click.option("--init", metavar="FILE", help="A model to go on from, with its rank and noise.")
@flags.running
@flags.reading
def complete(
    file: str, out: str, intervals: bool, model: str | None, plot: str | None, **given: Any
) -> None:
    """Fill the gaps in a data file, and say how sure that is.

    Ctrl-C or SIGTERM saves the best model so far, and --init goes on from it.
    """
    init = given.pop("init")
    reading, settings = flags.split(given)
    if intervals and out.lower().endswith(".npy"):
        raise ValueError("a .npy file has no place for --intervals; end --out in .csv, .mat or .nc")
    renamed, limit = {"out": "model", "completed": "out"}, settings.get("max_memory")
    outputs = Outputs(out=model, completed=out, plot=plot, max_memory=limit, renamed=renamed)
    outputs.check_paths(file, init)
    data = library.read(file, **reading)
    outputs.check_sizes(data.shape)
    if (start := _start(init, data)) is not None:
        noise = _noise(settings.get("noise"), None, start)
        settings = {"rank": start.rank, **settings, "noise": noise, "init": start}
    run = library.complete  # imported now, while a signal still ends the process at once
    with outputs.rescuing():
        done = run(data, **settings)
        outputs.write_completion(done, intervals)
    click.echo(summaries.of_completion(done))
    for path in outputs.paths.values():
        click.echo(f"wrote {path}")


@jsntd.command()
@click.argument("file")
@click.option("--rank", type=flags.RANK, help="One per mode (5,5,5), one number, or auto.")
@click.option(
    "--cp", is_flag=True, help="CP, or of a matrix NMF, and not Tucker; the rank is auto."
)
@flags.NOISE
@click.option(
    "--constraint",
    metavar="MODE=NAME",
    multiple=True,
    help="signed, simplex, unimodal, increasing, decreasing or orthogonal; nonnegative.",
)
@click.option(
    "--known",
    metavar="MODE=FILE",
    multiple=True,
    help="Known profiles: labelled rows by components.",
)
@click.option("--uncertainty", metavar="FILE", help="Each reading's standard deviation.")
@click.option("--pixels", is_flag=True, help="Join a scene's rows and columns, to unmix it.")
@_FACTORS
@flags.output("out", "The model: .npz.")
@flags.output("completed", "The data with its gaps filled: .npy, .mat, .csv or .nc.")
@_RECONSTRUCTED
@flags.output("plot", "The components, or a Tucker model and slices: .png, .pdf, .svg or .jpg.")
@click.option("--init", metavar="FILE", help="A model to go on from, with its rank and noise.")
@click.option("--noise-scale", type=flags.POSITIVE, help="By default estimated.")
@click.option("--sparsity", type=flags.SPARSITY, help="Nats per nonzero factor entry; auto.")
@click.option("--core-sparsity", type=flags.NUMBER, help="The same for the core; none.")
@click.option("--penalty", type=click.Choice(["l0", "l1"]), help="By default l0.")
@click.option("--ridge", type=flags.RIDGE, help="The strength of the shrinkage; auto.")
@click.option(
    "--method",
    type=click.Choice(["default", "admm"], case_sensitive=False),
    help="admm is the paper's splitting, which has no ridge.",
)
@click.option("--restarts", type=flags.COUNT, help="Random starts, of which the best is kept; 1.")
@click.option("--max-iter", type=flags.COUNT, help="The most steps of the final stage.")
@click.option("--tol", type=flags.NUMBER, help="The relative change at which to stop.")
@flags.running
@flags.reading
def fit(
    file: str, init: str | None, noise: str | None, cp: bool, pixels: bool, **given: Any
) -> None:
    """Fit a Tucker or CP model to a data file.

    Ctrl-C or SIGTERM saves the best model so far, and --init goes on from it.
    """
    names = ("out", "completed", "reconstructed", "plot", "factors")
    paths = {name: given.pop(name) for name in names}
    pairs, known, sigmas = (given.pop(name) for name in ("constraint", "known", "uncertainty"))
    reading, settings = flags.split(given)
    if "rank" not in settings and init is None and not cp:
        raise click.UsageError(
            "Give --rank, such as --rank 5,5,5 or --rank auto; or --cp.",
            click.get_current_context(),
        )
    inputs = [own for own in (sigmas, *(pair.partition("=")[2] for pair in known)) if own]
    outputs = Outputs(**paths, max_memory=settings.get("max_memory"))
    outputs.check_paths(file, init, *inputs)
    source = library.read(file, **reading)
    data = by_pixel(source) if pixels else source
    outputs.check_sizes(data.shape)
    if (start := _start(init, data)) is not None:
        cp = cp or start.is_cp
        settings.setdefault("rank", start.rank[0] if cp else start.rank)
    outputs.check_factors(data, cp, file, *inputs)
    if sigmas is None:
        model = _noise(noise, settings.pop("noise_scale", None), start)
    elif noise not in (None, "gaussian") or "noise_scale" in settings:
        raise ValueError("--uncertainty states Gaussian noise; leave out --noise and --noise-scale")
    else:
        model = library.Gaussian(knowledge.uncertainty(sigmas, source, reading).reshape(data.shape))
    if pairs:
        settings["constraints"] = knowledge.constraints(pairs, data, is_cp=cp)
    if known:
        settings["fixed"] = knowledge.known(known, data, settings.get("rank", "auto"), reading)
    if start is not None:
        from jsntd.fitting.stability import recorded_arguments

        kept = recorded_arguments(start)
        settings = {name: kept[name] for name in ("constraints", "fixed") if kept[name]} | settings
    if settings.pop("method", None) == "admm":
        settings["method"] = library.ADMM()
    run = library.cp if cp else library.fit
    with outputs.rescuing():
        _deliver(run(data, noise=model, init=start, **settings), data, outputs)
    if outputs.out is None and outputs.factors is None:
        click.echo("The model is not saved; --out model.npz keeps it.")


@jsntd.command()
@click.argument("file")
@flags.NOISE
@click.option("--max-rank", type=flags.MAX_RANK, help="The highest to try: one, or one per mode.")
@flags.output("plot", "The scores: .png, .pdf, .svg or .jpg.")
@flags.running
@flags.reading
def rank(file: str, plot: str | None, **given: Any) -> None:
    """Choose a rank for a data file on held-out entries."""
    reading, settings = flags.split(given)
    outputs = Outputs(plot=plot)
    outputs.check_paths(file)
    data = library.read(file, **reading)
    selection = library.select_rank(data, **settings)
    click.echo(summaries.of_ranks(selection))
    if plot is not None:
        outputs.save_figure(library.plot.rank_scores(selection))
        click.echo(f"wrote {plot}")


@jsntd.command()
@click.argument("model")
@_RECONSTRUCTED
@_FACTORS
@flags.output("plot", "The components, or a Tucker model: .png, .pdf, .svg or .jpg.")
def show(model: str, reconstructed: str | None, factors: str | None, plot: str | None) -> None:
    """Print what a saved model holds."""
    outputs = Outputs(reconstructed=reconstructed, plot=plot, factors=factors)
    outputs.check_paths(model)
    result = library.load(model)
    outputs.check_sizes(result.shape)
    outputs.check_factors(result, result.is_cp, model)
    _deliver(result, None, outputs)

"""`jsntd fill`: the user's own file back, with its gaps filled."""

from typing import Any

import click

import jsntd as library
from jsntd.atomic import check_writable
from jsntd.cli import flags, stopping, summaries
from jsntd.cli.outputs import Outputs, same_file
from jsntd.io.options import Options
from jsntd.io.writing.opening import open_gappy, writing
from jsntd.io.writing.protocol import Extras, Fills, Gappy

_READING = ("value", "modes", "missing", "variable", "header", "encoding", "decimal", "date_order")
_HELP = {
    "value": ("A,B", "The columns to fill; all that hold readings."),
    "modes": ("A,B", "In a long table, the columns of labels; those that tell its rows apart."),
    "variable": ("NAME", "The sheet, or the NetCDF variable."),
}


def _fills(gappy: Gappy, settings: dict[str, Any]) -> Fills:
    if not gappy.gaps:
        return gappy.unfilled()
    run = library.complete  # imported now, while a signal still ends the process at once
    from jsntd.completion.containers.frames import FrameContainer
    from jsntd.completion.result import expected_errors

    is_frame = hasattr(gappy.data, "columns")  # whose roles are settled already
    data = FrameContainer(gappy.data, False, None, 0, whole=True) if is_frame else gappy.data
    done = run(data, where=gappy.where, **settings)
    return Fills(*done.arrays, expected_errors(done))


@click.command()
@click.argument("source", metavar="IN")
@click.argument("out", metavar="OUT")
@click.option("--max-gap", type=flags.GAP, help="The longest run to fill: steps, or such as 6h.")
@click.option("--intervals", is_flag=True, help="Add NAME_lower and NAME_upper for each column.")
@click.option(
    "--flags", "marks", is_flag=True, help="Add NAME_filled: 1 in a cell that was filled."
)
@click.option("--level", type=flags.LEVEL, help="The intervals' probability; 0.9.")
@flags.output("plot", "Each column over time, with its fills: .png, .pdf, .svg or .jpg.")
@flags.some_reading(_READING, _HELP)
@flags.running
def fill(
    source: str, out: str, intervals: bool, marks: bool, plot: str | None, **given: Any
) -> None:
    """Write a table or a NetCDF file again, with its gaps filled.

    IN is CSV or other delimited text, .xlsx, Parquet or NetCDF, and OUT is the same but for the
    gaps. On a regular clock, absent steps are added too.

    \b
      jsntd fill sensors.csv filled.csv
      jsntd fill sensors.csv filled.csv --max-gap 6h --intervals --plot fills.png
    """
    reading, settings = flags.split(given)
    if same_file(source, out):
        raise ValueError(f"{out} is the same file as the input; use another name")
    check_writable(out)
    (outputs := Outputs(plot=plot)).check_paths(source)
    if plot is not None and same_file(plot, out):
        raise ValueError(f"--plot {plot} is the same file as OUT; use another")
    gappy = open_gappy(source, out, Options.parse(**reading), settings.get("max_gap"))
    fills = _fills(gappy, settings)
    with stopping.unwinding(), writing(out) as stream:
        tallies = gappy.write(stream, fills, Extras(intervals, marks))
    if plot is not None:
        from jsntd.plot.columns import columns

        outputs.save_figure(columns(gappy.series(fills), settings.get("level", 0.9)))
    click.echo(summaries.of_fills(tallies, gappy, "max_gap" in settings))
    for path in filter(None, (out, plot)):
        click.echo(f"wrote {path}")

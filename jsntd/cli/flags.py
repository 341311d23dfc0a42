"""The flags that subcommands share, and how their values are parsed."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import click

_SIZE = re.compile(r"(.+?)\s*(?:([kmgt])(i?))?b?")


class Parsed(click.ParamType):
    """A value that `parse` makes of a flag's text, or else an error that says what is `wanted`."""

    def __init__(self, name: str, parse: Callable[[str], Any], wanted: str) -> None:
        self.name, self.parse, self.wanted = name, parse, wanted

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(str(value).strip().lower())
        except ValueError:
            self.fail(f"{value!r} is not {self.wanted}.", param, ctx)


class NoiseName(click.ParamType):
    """The name of a likelihood. They are looked up only once one is given, which imports JAX."""

    name = "name"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        from jsntd.noise import NAMED

        names = click.Choice([*NAMED, "auto"])
        return names.convert(value.strip().lower().replace("-", "_"), param, ctx)


def _number(text: str) -> float:
    if not 0 <= (number := float(text)) < math.inf:
        raise ValueError(text)
    return number


def _positive(text: str) -> float:
    if not (number := _number(text)):
        raise ValueError(text)
    return number


def _probability(text: str) -> float:
    if (number := _positive(text)) >= 1:
        raise ValueError(text)
    return number


def _count(text: str) -> int:
    if (count := int(text)) < 1:
        raise ValueError(text)
    return count


def _bytes(text: str) -> float:
    if not (found := _SIZE.fullmatch(text)):
        raise ValueError(text)
    return _positive(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index(found[2] or " ")


def _gap(text: str) -> int | str:
    if not (found := re.fullmatch(r"\d+|(\d+(?:\.\d+)?) ?(s|min|h|d|w)", text)):
        raise ValueError(text)
    return found[1] + found[2] if found[2] else int(text)


def _per_mode(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def each(text: str) -> Any:
        values = tuple(map(parse, re.split(r"[,x]", text.strip("()[]"))))
        return values if len(values) > 1 else values[0]

    return each


def _or_auto(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda text: text if text == "auto" else parse(text)


_RANKS = "a whole number from 1 up, or one per mode as in 5,5,5"
COUNT = Parsed("count", _count, "a whole number from 1 up")
NUMBER = Parsed("number", _number, "a number from 0 up")
POSITIVE = Parsed("number", _positive, "a number above 0")
LEVEL = Parsed("level", _probability, "a probability between 0 and 1, such as 0.9")
RANK = Parsed("rank", _or_auto(_per_mode(_count)), f"auto, {_RANKS}")
MAX_RANK = Parsed("rank", _per_mode(_count), _RANKS)
RIDGE = Parsed("number", _or_auto(_number), "auto or a number from 0 up")
SPARSITY = Parsed("numbers", _or_auto(_per_mode(_number)), "auto, a number from 0 up, or a list")
GAP = Parsed("length", _gap, "a number of steps, or a duration in s, min, h, d or w, such as 6h")
SIZE = Parsed("size", _bytes, "a size such as 4GB, or a number of bytes")
NOISE = click.option(
    "--noise", type=NoiseName(), help="A likelihood, such as laplace or poisson, or auto; gaussian."
)

_READING = {
    "variable": ("NAME", "The array, sheet or series, in a file that holds several."),
    "modes": ("A,B,C", "The columns that give the modes; WHEN:date and WHEN:hour split times."),
    "value": ("COLUMN", "The column of values, or none if each row counts as 1."),
    "across": ("NAME", "For a wide table, the mode that runs across the columns of values."),
    "header": (None, "Whether the first row names the columns."),
    "unlisted": ("missing|zero", "What a cell with no row is."),
    "missing": ("VALUES", "The values that mark a gap, such as 0 or -999."),
    "duplicates": ("mean|sum", "How rows for the same cell combine."),
    "index_base": ("0|1", "Where indices start."),
    "encoding": ("NAME", "The encoding of text that is not Unicode, such as cp1251."),
    "decimal": (".|,", "The decimal mark."),
    "date_order": ("dmy|mdy|ymd", "The order in dates like 01/02/2024."),
    "order": ("C|F", "Dense Tensor Toolbox text is row by row, or column by column."),
}


def some_reading(
    names: Sequence[str], texts: Mapping[str, tuple[str, str]]
) -> Callable[[Callable[..., Any]], Any]:
    """Give a command those options of `read`, which checks them itself, some with other `texts`."""

    def add(command: Callable[..., Any]) -> Any:
        for name in reversed(names):
            metavar, text = texts.get(name, _READING[name])
            switch = "--" + name.replace("_", "-") if metavar else f"--{name}/--no-{name}"
            command = click.option(switch, metavar=metavar, default=None, help=text)(command)
        return command

    return add


reading = some_reading([*_READING], {})


def split(flags: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the flags that were given, those for `read` and the rest."""
    given = {name: value for name, value in flags.items() if value is not None}
    return {name: given.pop(name) for name in _READING if name in given}, given


def _use_cache(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    """For the length of the command, which may have been called from a user's own program."""
    from jsntd.running.cache import caching

    context.with_resource(caching(wanted))


def running(command: Callable[..., Any]) -> Any:
    """Give a command the options that `complete`, `fit` and `select_rank` share."""
    options = (
        click.option("--seed", type=int, help="For the start and the held-out entries; 0."),
        click.option("--max-memory", type=SIZE, help="Such as 4GB; by default what is free."),
        click.option(
            "--progress/--no-progress", default=None, help="By default, a bar on a terminal."
        ),
        click.option(
            "--cache/--no-cache",
            default=True,
            expose_value=False,
            callback=_use_cache,
            help="Keep compiled programs in your cache folder, or in JSNTD_CACHE; on.",
        ),
    )
    for option in reversed(options):
        command = option(command)
    return command


def output(name: str, text: str) -> Any:
    """A flag that names a file to write."""
    return click.option(f"--{name}", metavar="FILE", help=text)

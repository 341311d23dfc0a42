"""Redraw the paper's four figures, and judge its claims. A run that is stopped resumes."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from experiments.paper.figures import METHODS, NOISES, SOURCES, figures
from experiments.paper.folder import claim
from experiments.paper.report import redraw
from experiments.paper.run import run_curve, write_bounds
from jsntd.extras import require


def _some_of(choices: Sequence[str]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        if not set(names := text.split(",")) <= set(choices):
            raise argparse.ArgumentTypeError(f"{text!r} is not a list from {','.join(choices)}")
        return list(dict.fromkeys(names))

    return parse


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help=f"the folder with {' and '.join(SOURCES)}")
    add("--out", type=Path, metavar="DIR", help="default: out/paper, or out/paper-quick")
    for size, text in (("quick", "small tensors, in about two minutes"), ("tiny", "smaller still")):
        add(f"--{size}", dest="size", action="store_const", const=size, default="full", help=text)
    for name, choices in (("figures", "1234"), ("methods", METHODS), ("noises", NOISES)):
        listed = ",".join(choices)
        add(f"--{name}", type=_some_of(list(choices)), default=listed, help=f"some of {listed}")
    add("--trials", type=int, metavar="N", help="default: 10 for figures 1 and 2, 1 for 3 and 4")
    add("--redraw", action="store_true", help="fit nothing; draw from the rows in --out")
    return parser


def _run(args: argparse.Namespace, out: Path) -> None:
    chosen = []
    for figure in figures(args.size):
        if str(figure.number) not in args.figures:
            continue
        if figure.source and not (args.data and (args.data / figure.source).exists()):
            print(
                f"Figure {figure.number} is skipped: it needs --data DIR with {figure.source}; "
                + SOURCES[figure.source]
            )
        else:
            chosen.append(replace(figure, trials=args.trials or figure.trials))
    claim(out, args.size)
    for figure in chosen:
        for method in (name for name in args.methods if name in figure.methods):
            for noise in args.noises:
                start = time.perf_counter()
                rows = run_curve(figure, method, noise, args.data, out)
                seconds = time.perf_counter() - start
                line = (
                    f"Figure {figure.number}, {method}, {noise}: {len(rows)} fits, {seconds:.0f} s"
                )
                print(line, flush=True)
        if figure.measure == "mse":
            write_bounds(figure, out)


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    if args.trials is not None and args.trials < 1:
        parser.error("--trials must be 1 or more")
    if args.data is not None and not args.data.is_dir():
        parser.error(f"--data {args.data} is not a folder")
    out = args.out or Path("out", "paper" if args.size == "full" else f"paper-{args.size}")
    try:
        require("matplotlib", "plot")
        if not args.redraw:
            _run(args, out)
        print(f"\n{redraw(out)}\nTables and plots are in {out}")
    except (ValueError, ImportError, OSError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()

"""Time jsntd beside other libraries, and measure its memory, on whatever device JAX has."""

import argparse
import os
import platform
from pathlib import Path

PARTS = (
    "race",
    "cp",
    "steps",
    "batches",
    "first",
    "waits",
    "ranks",
    "memory",
    "fill",
    "huge",
    "read",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("--data", type=Path, metavar="DIR", help="the folder of real data sets")
    parser.add_argument("--against", type=Path, metavar="DIR", help="another checkout of jsntd")
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"), metavar="DIR")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="modes a quarter as long")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    # Before NumPy and JAX load: the first two can slow NumPy, and a cache would hide compiling.
    for name in ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE", "JAX_COMPILATION_CACHE_DIR"):
        os.environ.pop(name, None)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the probes share the device
    import jax

    from experiments.benchmark import factorising, filling, race, reading, scaling, waiting

    shrink, device = 4 if args.quick else 1, jax.devices()[0].device_kind
    with (args.out / "benchmark.md").open("w") as file:

        def say(text: str) -> None:
            print(text, flush=True)
            print(text, file=file, flush=True)

        say(f"JAX {jax.__version__} on {device}, {os.cpu_count()} {platform.machine()} cores\n")
        if "race" in args.parts:
            rows = list(race.run(shrink))
            race.draw(rows, args.out / "benchmark.png")
            say(race.table(rows) + "\n")
        if "cp" in args.parts:
            say("\n".join(factorising.table(shrink)) + "\n")
        say("| Measurement | Result |\n|---|---|")
        for part, lines in (
            ("cp", factorising.growth(shrink)),
            ("cp", factorising.memory(shrink)),
            ("steps", scaling.steps(shrink)),
            ("batches", scaling.batches(shrink)),
            ("first", scaling.first_fits(shrink)),
            ("waits", waiting.waits(args.data, args.against)),
            ("ranks", waiting.ranks(shrink)),
            ("memory", scaling.memory(shrink, args.data)),
            ("fill", filling.growth(shrink)),
            ("huge", filling.huge(shrink)),
            ("read", reading.compare(reading.ROWS // shrink)),
        ):
            for what, found in lines if part in args.parts else ():
                say(f"| {what} | {found} |")


if __name__ == "__main__":
    main()

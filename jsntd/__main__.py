"""`python -m jsntd` is the `jsntd` command."""

from jsntd.cli import main

if __name__ == "__main__":
    raise SystemExit(main())

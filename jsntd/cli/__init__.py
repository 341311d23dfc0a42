"""The `jsntd` command. Only the subcommands that need JAX import it, and only when they run."""

import re
import sys
import warnings
from collections.abc import Sequence

from jsntd.cli import stopping
from jsntd.extras import require

__all__ = ["main"]

# Arguments as the library's messages name them, where they are not part of a file's name.
_ARGUMENT = re.compile(r"(?<=[ (])(max_iter|max_rank|max_memory=?|init=)(?=[ ,;]|$)")


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    line = _ARGUMENT.sub(lambda found: "--" + found[1].rstrip("=").replace("_", "-"), line)
    line = line.replace("--max-iter or tol", "--max-iter or --tol")
    print(f"{kind}: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    _say("warning", message)


def _run(arguments: Sequence[str] | None) -> int:
    click = require("click", "cli")
    from jsntd.cli.commands import jsntd

    try:
        return jsntd.main(arguments, "jsntd", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        print(error.format_message())
        return 0
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "jsntd"
        _say("error", f"{error.format_message()} See {command} --help")
        return error.exit_code
    except click.Abort:
        raise KeyboardInterrupt from None


def _report(arguments: Sequence[str] | None) -> int:
    try:
        return _run(arguments)
    except Exception as error:
        # A library may turn the signal's exception into one of its own.
        if stopping.received() and not isinstance(error, OSError):
            raise KeyboardInterrupt from None
        if not isinstance(error, (ValueError, OSError, MemoryError, ImportError)):
            raise
        _say("error", str(error) or type(error).__name__)
        return 1


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake is one line on stderr.

    With no `arguments` the process is the command's own, and a signal ends it.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # labels may hold what a console cannot show
                stream.reconfigure(errors="backslashreplace")
        try:
            with stopping.handled(own_process=arguments is None):
                status = _report(arguments)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            status = stopping.status()
    if not stopping.received():
        return status
    if arguments is None:
        stopping.leave()
    return stopping.status()

"""The `jsntd` command. Only the subcommands that need JAX import it, and only when they run."""

import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jsntd.extras import require

__all__ = ["main"]

INTERRUPTED = 130  # what a shell reports for SIGINT
# Arguments as the library's messages name them, where they are not part of a file's name.
_ARGUMENT = re.compile(r"(?<=[ (])(max_iter|max_rank|max_memory=?|init=)(?=[ ,;]|$)")


def _say(kind: str, message: object) -> None:
    line = " ".join(str(message).split())
    line = _ARGUMENT.sub(lambda found: "--" + found[1].rstrip("=").replace("_", "-"), line)
    line = line.replace("--max-iter or tol", "--max-iter or --tol")
    print(f"{kind}: {line}", file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake is one line on stderr."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = _show_warning
        for stream in (sys.stdout, sys.stderr):
            if hasattr(stream, "reconfigure"):  # labels may hold what a console cannot show
                stream.reconfigure(errors="backslashreplace")
        try:
            return _run(arguments)
        except KeyboardInterrupt:
            _say("error", "interrupted")
            return INTERRUPTED
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _say("error", str(error) or type(error).__name__)
            return 1

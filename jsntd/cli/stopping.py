"""Ctrl-C and SIGTERM, which end the command at any moment and lose no model.

Python's own `KeyboardInterrupt` is swallowed if it lands in a finaliser, and aborts the process in
an extension's import. So a signal ends the process at once, unless the code has something to save
or tidy and says so with `unwinding`; there it is raised at the first moment that is safe.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from types import FrameType
from typing import Literal, NoReturn

from jsntd.atomic import remove_drafts

Response = Literal["exit", "raise", "wait"]

_RETRY_SECONDS = 0.02  # too short for a person to notice
_GRACE_SECONDS = 2.0  # after a second signal, as people press Ctrl-C twice, for a save to end
_CALLED_FROM_C = ("__del__", "__eq__", "__hash__", "_find_and_load")  # no exception may pass these


@dataclass
class _State:
    response: Response = "wait"
    received: int | None = None
    own_process: bool = False


_state = _State()
before_leaving: list[Callable[[], None]] = [remove_drafts]  # what is tidied even on the way out


def received() -> bool:
    return _state.received is not None


def status() -> int:
    """What a shell reports for the signal that came: 130 for Ctrl-C, 143 for SIGTERM."""
    return 128 + (_state.received or signal.SIGINT)


def leave(message: bytes = b"") -> NoReturn:
    """End the process without its finalisers, which abort if XLA is still compiling."""
    with suppress(OSError):
        os.write(2, message)
    for tidy in before_leaving:
        tidy()
    os._exit(status())


def _later(seconds: float, action: Callable[..., object], *arguments: object) -> None:
    (timer := threading.Timer(seconds, action, arguments)).daemon = True
    timer.start()


def _may_raise(frame: FrameType | None) -> bool:
    while frame is not None and frame.f_globals.get("__name__") != __package__:
        if frame.f_code.co_name in _CALLED_FROM_C:
            return False
        frame = frame.f_back
    return not isinstance(sys.exception(), KeyboardInterrupt)


def _repeat(number: int) -> None:
    if _state.response == "raise":
        signal.raise_signal(number) if os.name == "nt" else os.kill(os.getpid(), number)


def _handle(number: int, frame: FrameType | None) -> None:
    again, _state.received = received(), _state.received or number
    if _state.response == "exit":
        leave(b"error: interrupted\n")
    if _state.response == "raise" and _may_raise(frame):
        raise KeyboardInterrupt
    if _state.response == "raise":
        _later(_RETRY_SECONDS, _repeat, number)
    elif again and _state.own_process:
        _later(_GRACE_SECONDS, leave, b"error: interrupted again, before the model was saved\n")


@contextmanager
def _responding(response: Response) -> Iterator[None]:
    previous, _state.response = _state.response, response
    try:
        yield
    finally:
        # After a signal, the command is left to say what it has saved.
        _state.response = "wait" if received() else previous


@contextmanager
def unwinding() -> Iterator[None]:
    """A block that a signal ends with `KeyboardInterrupt`, so that it can save and tidy."""
    with _responding("raise"):
        yield
    if received():
        raise KeyboardInterrupt


def undisturbed() -> AbstractContextManager[None]:
    """A block that one signal waits for, and a second only briefly."""
    return _responding("wait")


@contextmanager
def handled(*, own_process: bool) -> Iterator[None]:
    """Take over the signals. Inside another program, they only raise, and are handed back."""
    _state.received, _state.own_process = None, own_process
    _state.response = "exit" if own_process else "wait"
    with ExitStack() as undo, _responding("exit" if own_process else "raise"):
        for number in (signal.SIGINT, signal.SIGTERM):
            # A shell starts a background job with Ctrl-C ignored.
            wanted = signal.getsignal(number) not in (signal.SIG_IGN, None)
            if wanted and threading.current_thread() is threading.main_thread():
                previous = signal.signal(number, _handle)
                if not own_process:  # else the interpreter's shutdown can be interrupted too
                    undo.callback(signal.signal, number, previous)
        yield

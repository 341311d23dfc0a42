"""Ctrl-C and SIGTERM, which end the command at any moment and lose no model.

Python's own `KeyboardInterrupt` does not suffice: it is swallowed if it lands in a finaliser,
aborts the process if it lands in an extension's import, and waits for long calls into C. So a
signal ends the process at once, unless the code has something to save or tidy and says so with
`unwinding`; there the exception is raised again and again until it takes hold.
"""

import _thread
import math
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from types import FrameType
from typing import Literal, NoReturn

from jsntd.atomic import remove_drafts

Response = Literal["exit", "raise", "wait"]

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_RETRY_SECONDS = 0.02  # too short for a person to notice
_GRACE_SECONDS = 2.0  # after a second signal, as people press Ctrl-C twice, for a save to end
_CALLED_FROM_C = ("__del__", "__eq__", "__hash__")  # often where no exception may pass


@dataclass
class _State:
    response: Response = "wait"
    received: int | None = None
    own_process: bool = False


_state = _State()
_leaving = threading.Lock()
_kept: list[ExitStack] = []
before_leaving: list[Callable[[], None]] = []  # what must be tidied even on the way out


def received() -> bool:
    return _state.received is not None


def status() -> int:
    """What a shell reports for the signal that came: 130 for Ctrl-C, 143 for SIGTERM."""
    return 128 + (_state.received or signal.SIGINT)


def leave(code: int, message: bytes = b"") -> NoReturn:
    """End the process without its finalisers, which abort if XLA is still compiling."""
    _leaving.acquire()
    with suppress(OSError):
        os.write(2, message)
    for tidy in before_leaving:
        tidy()
    os._exit(code)


def _may_raise(frame: FrameType | None) -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    if error is not None:  # it has taken hold, and people press Ctrl-C twice
        return False
    while frame is not None and frame.f_globals.get("__name__") != __package__:
        code = frame.f_code
        if code.co_name in _CALLED_FROM_C or "importlib._bootstrap" in code.co_filename:
            return False
        frame = frame.f_back
    return True


def _handle(number: int, frame: FrameType | None) -> None:
    _state.received = _state.received or number
    if _state.response == "raise" and _may_raise(frame):
        raise KeyboardInterrupt


def _signal_again(number: signal.Signals) -> None:
    """Only a real signal wakes a main thread that sleeps or waits for a lock."""
    main = threading.main_thread().ident
    if hasattr(signal, "pthread_kill") and main is not None:
        signal.pthread_kill(main, number)
    else:
        _thread.interrupt_main(number)


def _signalled(alarm: socket.socket) -> bool:
    """Whether a signal has come since the last look. It does not wait."""
    try:
        return any(number in _SIGNALS for number in alarm.recv(4096))
    except BlockingIOError:
        return False


def _watch(alarm: socket.socket, done: threading.Event) -> None:
    """Act on a signal from a thread, since handlers wait until the main one runs Python."""
    while (byte := alarm.recv(1)) and byte[0] not in _SIGNALS:
        pass
    alarm.setblocking(False)
    deadline, echo = math.inf, False
    while byte and not done.is_set():
        _state.received = _state.received or byte[0]
        if _state.response == "exit":
            leave(status(), b"error: interrupted\n")
        if done.wait(_RETRY_SECONDS):
            break
        if _signalled(alarm) and not echo and _state.own_process:
            deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        if _state.response == "wait" and time.monotonic() > deadline:
            remove_drafts()
            leave(status(), b"error: interrupted again, before the model was saved\n")
        if echo := _state.response == "raise":
            _signal_again(signal.Signals(_state.received))


@contextmanager
def _responding(response: Response) -> Iterator[None]:
    previous, _state.response = _state.response, response
    try:
        yield
    finally:
        # After a signal, the command is left to say what it has saved.
        _state.response = "wait" if received() and response == "raise" else previous


@contextmanager
def unwinding() -> Iterator[None]:
    """A block that a signal ends with `KeyboardInterrupt`, so that it can save and tidy."""
    with _responding("raise"):
        yield
    if received():
        raise KeyboardInterrupt


@contextmanager
def undisturbed() -> Iterator[None]:
    """A block that one signal waits for, and a second only briefly."""
    with _responding("wait"):
        yield


@contextmanager
def handled(*, own_process: bool) -> Iterator[None]:
    """Take over the signals. Inside another program, they only raise, and are handed back."""
    _state.received, _state.own_process = None, own_process
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    (alarm, bell), done, hook = socket.socketpair(), threading.Event(), sys.unraisablehook
    watcher = threading.Thread(target=_watch, args=(alarm, done), daemon=True)
    with ExitStack() as undo:
        undo.enter_context(alarm)
        bell.setblocking(False)
        for number in _SIGNALS:
            # A shell starts a background job with Ctrl-C ignored.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                undo.callback(signal.signal, number, signal.signal(number, _handle))
        watcher.start()
        for step in (watcher.join, bell.close, done.set):
            undo.callback(step)
        undo.callback(
            signal.set_wakeup_fd, signal.set_wakeup_fd(bell.fileno(), warn_on_full_buffer=False)
        )
        undo.callback(setattr, sys, "unraisablehook", hook)
        sys.unraisablehook = lambda lost: None if received() else hook(lost)
        if own_process:
            _kept.append(undo.pop_all())  # the interpreter's shutdown can be interrupted too
        _state.response = "exit" if own_process else "raise"
        try:
            if received():
                raise KeyboardInterrupt
            yield
        finally:
            _state.response = "exit" if own_process and not received() else "wait"

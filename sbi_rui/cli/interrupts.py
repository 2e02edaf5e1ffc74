"""Making Ctrl-C stop the command, whatever is running.

Python raises KeyboardInterrupt wherever the program happens to be. In a finaliser it is dropped,
and a library may catch it or turn it into another error. So the request is also remembered.
"""

import _thread
import atexit
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

__all__ = ["exiting_on_interrupt", "interruptible", "stopped_by", "uninterrupted"]

_STATUS = 130
_GRACE = 5.0  # seconds to unwind and end the workers. More would prolong a swallowed interrupt.
_POLL = 0.25  # seconds between looks for a stop file. Less would burden a shared file system.

_REQUESTS: list[object] = []  # to stop, that are still to be honoured
_WRITING = threading.Lock()  # held while Ctrl-C has to wait


@contextmanager
def exiting_on_interrupt() -> Iterator[None]:
    """After Ctrl-C the process ends with status 130, and no traceback."""
    try:
        with interruptible():
            yield
    except KeyboardInterrupt:
        sys.exit(_STATUS)
    finally:  # the last to be registered runs first, and so covers the libraries' own
        atexit.register(signal.signal, signal.SIGINT, _exit)


@contextmanager
def interruptible() -> Iterator[None]:
    """After Ctrl-C the block ends in KeyboardInterrupt. If it runs on, the process is ended."""
    _raise_if_requested()
    try:
        with _handling():
            yield
    finally:
        _raise_if_requested()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C waits until the block has ended. After Ctrl-C, the block does not begin."""
    if _WRITING.locked():  # by an enclosing block
        yield
        return
    with interruptible(), _WRITING:
        yield


@contextmanager
def stopped_by(file: Path) -> Iterator[None]:
    """Take the appearance of a file for Ctrl-C, which does not reach a job on another machine."""
    has_ended = threading.Event()

    def watch() -> None:
        while not has_ended.wait(_POLL):
            if file.exists():
                _request_stop()
                _thread.interrupt_main()
                return

    if file.exists():
        raise KeyboardInterrupt
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        has_ended.set()


@contextmanager
def _handling() -> Iterator[None]:
    """A process that ignores the signal, or has a handler already, is left as it is."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    report = sys.unraisablehook
    try:
        sys.unraisablehook = _unless_interrupt(report)
        signal.signal(signal.SIGINT, _interrupt)
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = report


def _unless_interrupt(report: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda dropped: dropped.exc_type is KeyboardInterrupt or report(dropped)


def _interrupt(*_: Any) -> None:
    _request_stop()
    if not _WRITING.locked():
        raise KeyboardInterrupt


def _request_stop() -> None:
    _REQUESTS.append(request := object())
    # A `threading.Thread` would wait for locks that the interrupted code may hold.
    _thread.start_new_thread(_exit_unless_honoured, (request,))


def _raise_if_requested() -> None:
    if _REQUESTS:
        _REQUESTS.clear()
        raise KeyboardInterrupt


def _exit_unless_honoured(request: object) -> None:
    time.sleep(_GRACE)
    with _WRITING:
        if request in _REQUESTS:
            _exit()


def _exit(*_: Any) -> None:
    os._exit(_STATUS)

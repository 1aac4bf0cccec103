"""Starts the event loop, and ends it on a signal."""

import asyncio
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

T = TypeVar("T")

_ECHO_S = 2.0
"""A signal this soon after the last is the same request: a key held down, or a wrapper that passes on what it got."""


class _Interrupts:
    """A signal handler. The first request cancels the loop's task, if there is one; any other is KeyboardInterrupt."""

    def __init__(self) -> None:
        self.cancel: Callable[[], object] | None = None
        self._heard_at = -math.inf

    def __call__(self, *_: object) -> None:
        if (now := time.monotonic()) < self._heard_at + _ECHO_S:
            return
        self._heard_at, cancel, self.cancel = now, self.cancel, None
        if cancel is None:
            raise KeyboardInterrupt
        cancel()


def end_on_signals() -> None:
    """From now on Ctrl-C and SIGTERM end this process in good order, even where a shell had it ignore the first."""
    if not isinstance(signal.getsignal(signal.SIGINT), _Interrupts):
        interrupts = _Interrupts()
        signal.signal(signal.SIGINT, interrupts)
        signal.signal(signal.SIGTERM, interrupts)


def end_on_hangup() -> None:
    """Closing the terminal, too, ends this process in good order, unless `nohup` has had it ignore that."""
    end_on_signals()
    if sys.platform != "win32" and signal.getsignal(signal.SIGHUP) == signal.SIG_DFL:
        signal.signal(signal.SIGHUP, signal.getsignal(signal.SIGTERM))


def run_loop(main: Coroutine[Any, Any, T]) -> T:
    """Run a coroutine on the fastest loop that the MQTT client works with. Ctrl-C cancels it."""
    if sys.platform == "win32":
        factory = asyncio.SelectorEventLoop
    else:
        from uvloop import new_event_loop as factory

    def run() -> T:
        with asyncio.Runner(loop_factory=factory) as runner:
            task = (loop := runner.get_loop()).create_task(main)
            with _on_interrupt(lambda: loop.call_soon_threadsafe(task.cancel)):
                return loop.run_until_complete(task)

    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:  # as in a notebook, whose own loop holds this thread
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(run).result()
    return run()


def serve(main: Coroutine[Any, Any, None]) -> None:
    """Run until it ends, or until Ctrl-C or SIGTERM, which are its normal ends."""
    end_on_signals()
    with suppress(KeyboardInterrupt):
        run_loop(main)


@contextmanager
def _on_interrupt(cancel: Callable[[], object]) -> Iterator[None]:
    """A program that has a handler of its own keeps it."""
    before = signal.getsignal(signal.SIGINT)
    interrupts = _Interrupts() if before is signal.default_int_handler else before
    if not isinstance(interrupts, _Interrupts) or threading.current_thread() is not threading.main_thread():
        yield
        return
    interrupts.cancel = cancel
    signal.signal(signal.SIGINT, interrupts)
    try:
        yield
    except asyncio.CancelledError:
        if interrupts.cancel is None:
            raise KeyboardInterrupt from None
        raise
    finally:
        interrupts.cancel = None
        signal.signal(signal.SIGINT, before)

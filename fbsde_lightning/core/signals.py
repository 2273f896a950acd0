"""One handler around a whole command. A signal stops the work at once, unless that work has asked to finish a step."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

# SIGUSR1 is what Lightning's SLURM jobs get before their time limit. Windows does not have it.
_USUAL = (signal.SIGINT, signal.SIGTERM)
_IF_UNCLAIMED = (signal.SIGUSR1,) if hasattr(signal, "SIGUSR1") else ()
# Launchers often pass one signal on twice. One that comes this much later is the user insisting.
_INSISTING_SECONDS = 1.0


class Interrupted(KeyboardInterrupt):
    """A signal has stopped the work. A run says where it was, and `checkpoint` holds that step."""

    def __init__(self, number: int, step: int | None = None, checkpoint: Path | None = None) -> None:
        where = "by a signal" if step is None else f"at step {step}"
        super().__init__(f"stopped {where}" + (f", and saved to {checkpoint}" if checkpoint else ""))
        self.number, self.step, self.checkpoint = number, step, checkpoint
        # For the command line.
        self.message = "Stopped." if step is None else f"Stopped at step {step}."

    def __reduce__(self) -> tuple[object, ...]:
        return Interrupted, (self.number, self.step, self.checkpoint)


class Stop(BaseException):
    """Takes a signal's number out of the work. On a KeyboardInterrupt, Lightning kills the ranks and exits with 1."""

    def __init__(self, number: int) -> None:
        self.number = number


@dataclass
class _Handler:
    process: int
    number: int = 0
    received_at: float = 0.0
    defers: bool = False
    forward: Callable[[int], None] | None = None

    def __call__(self, number: int, frame: object) -> None:
        first = not self.number
        if first:
            self.number, self.received_at = number, time.monotonic()
        if self.forward is not None:
            self.forward(number)
        elif (first and not self.defers) or time.monotonic() - self.received_at > _INSISTING_SECONDS:
            raise Stop(self.number)


_handler: _Handler | None = None


def _own_handler() -> _Handler | None:
    """Only the main thread gets signals, and a forked process needs a handler of its own."""
    is_main = threading.current_thread() is threading.main_thread()
    return _handler if is_main and _handler is not None and _handler.process == os.getpid() else None


def ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def received_signal() -> int:
    """Its number, or 0."""
    return handler.number if (handler := _own_handler()) else 0


@contextmanager
def catching_signals(*further: int) -> Iterator[None]:
    """Work that a signal has reached ends in `Interrupted`, even if it was nearly done. It may be nested."""
    global _handler
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    outer, nested = _handler, _own_handler()
    _handler = handler = nested or _Handler(os.getpid())
    unclaimed = [n for n in _IF_UNCLAIMED if signal.getsignal(n) == signal.SIG_DFL or signal.getsignal(n) is outer]
    before = {number: signal.signal(number, handler) for number in {*_USUAL, *unclaimed, *further}}
    try:
        yield
        if handler.number:
            raise Stop(handler.number)
    except Stop as stop:
        raise Interrupted(stop.number) from None
    except Exception:
        if not handler.number:
            raise
        # A library may have turned the stop into an error of its own, or another rank may have gone first.
        raise Interrupted(handler.number) from None
    finally:
        _handler = outer
        for number, earlier in before.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def deferring_signals(forward: Callable[[int], None] | None = None) -> Iterator[None]:
    """A first signal only shows in `received_signal`. With `forward`, each is passed on to other processes instead."""
    if (handler := _own_handler()) is None:
        yield
        return
    before = handler.defers, handler.forward
    handler.defers, handler.forward = True, forward
    try:
        yield
    finally:
        handler.defers, handler.forward = before


@contextmanager
def dying_of_signals() -> Iterator[None]:
    """For a wait outside Python, during which no handler could run. There must be nothing to save."""
    handler = _own_handler()
    numbers = [number for number in signal.valid_signals() if handler and signal.getsignal(number) is handler]
    for number in numbers:
        signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, handler)

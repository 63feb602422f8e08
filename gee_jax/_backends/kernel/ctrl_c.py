"""Stops native solves on Ctrl-C.

Python runs its handlers only on the main thread, which may be waiting for a solve. So a thread
here reads the signals from a pipe, and changes a count that every loop of a solve compares. Signals
reach the pipe from the start of a solve until the main thread runs Python again with no solve left.
So one that Python has dealt with before a solve began does not stop that solve.
"""

import ctypes
import os
import selectors
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

from gee_jax._backends.kernel.relay import Relays

# JAX looks for signals five times a second while it waits. A main thread that has not answered
# after this long is reading an array or running the solve itself, and will not answer.
_ANSWER_SECONDS = 0.3
# The handlers of these modules cancel the running task, which a solve within it would never notice.
_EVENT_LOOPS = ("asyncio.runners", "ipykernel.", "trio.")
# One read takes up to this many signals, which is all that a pipe holds on Linux.
_PIPE_BYTES = 1 << 16


class Flags(ctypes.Structure):
    """What runtime.ll shares with Python.

    Attributes:
        stops: A count. A solve stops when it changes.
        unanswered: 1 from a stop until the main thread runs Python. New solves then stop too.
        running: How many calls from XLA are under way.
        closing: 1 while Python exits, when calls are refused.
        listening: 1 while signals are copied into the pipe.
    """

    _fields_ = tuple(
        (name, ctypes.c_int32)
        for name in ("stops", "unanswered", "running", "closing", "listening")
    )

    def address(self, name: str) -> int:
        """Where one of the flags lies in memory."""
        return ctypes.addressof(self) + getattr(Flags, name).offset


class Listener:
    """Turns the signals in a pipe into stops.

    Attributes:
        flags: The memory that runtime.ll reads.
        relays: What writes to the pipe.
    """

    def __init__(self) -> None:
        self.flags = Flags()
        self._signals, pipe = os.pipe()
        for end in (self._signals, pipe):
            os.set_blocking(end, False)
        self.relays = Relays(pipe, self.flags.address("listening"))
        self._lock, self._answered = threading.Lock(), threading.Event()
        self._stop_is_due = self._in_event_loop = False

    def start(self, ask_main_thread: Callable[[], None]) -> None:
        """Start the thread, given a function that has the main thread call `answer`."""
        self.relays.install()
        threading.Thread(
            None, self._watch, "gee-jax Ctrl-C", [ask_main_thread], daemon=True
        ).start()
        os.register_at_fork(after_in_child=lambda: setattr(self.flags, "listening", 0))

    def answer(self) -> None:
        """Called on the main thread, which has therefore run the handlers of all signals so far."""
        with self._lock:
            self._collect()
            if self._stop_is_due:
                self.flags.stops += 1
                self._stop_is_due = False
                self._answered.set()
            raises, self._in_event_loop = self._in_event_loop, False
        if not self.flags.running:
            self.flags.listening = 0
            # Another thread may have started a solve since the first test.
            if self.flags.running:
                self.flags.listening = 1
        if raises and _is_in_task():
            raise KeyboardInterrupt

    def _watch(self, ask_main_thread: Callable[[], None]) -> None:
        selector = selectors.DefaultSelector()
        selector.register(self._signals, selectors.EVENT_READ)
        while selector.select():
            with self._lock:
                self._collect()
                if not self._stop_is_due:
                    continue
                self._answered.clear()
            ask_main_thread()
            self._answered.wait(_ANSWER_SECONDS)
            with self._lock:
                if self._stop_is_due:
                    self.flags.unanswered = 1
                    self.flags.stops += 1
                    ask_main_thread()

    def _collect(self) -> None:
        """Read the pipe, and note whether its signals call for a stop."""
        try:
            numbers = os.read(self._signals, _PIPE_BYTES)
        except BlockingIOError:
            return
        # A program with a handler of its own may well want its solve to finish.
        for handler in map(signal.getsignal, set(numbers)):
            module = getattr(getattr(handler, "func", handler), "__module__", None) or ""
            self._in_event_loop |= module.startswith(_EVENT_LOOPS)
            self._stop_is_due |= self._in_event_loop or handler is signal.default_int_handler


def _is_in_task() -> bool:
    """Whether this thread is within one of asyncio's tasks, and not waiting in its event loop."""
    with suppress(KeyError, RuntimeError):
        return sys.modules["asyncio"].current_task() is not None
    return False

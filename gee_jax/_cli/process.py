"""The command as a process of its own, which Ctrl-C ends at any moment."""

import os
import signal
import socket
import sys
import threading
from contextlib import suppress

from gee_jax._cli.main import INTERRUPTED, main

# Unwinding the command and removing a partly written file takes much less time than this.
_REPEAT_SECONDS = 1.0


def run() -> None:
    """Run the command, and exit with its status."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    ended = threading.Event()
    threading.Thread(target=_repeat_ctrl_c, args=(reader, ended), daemon=True).start()
    try:
        status = main()
    finally:
        ended.set()
        signal.set_wakeup_fd(-1)
    if status != INTERRUPTED:
        sys.exit(status)
    # JAX leaves an interrupted compilation running on a thread. An orderly exit would destroy
    # the compiler's static objects under it, and crash.
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError):
            stream.flush()
    os._exit(status)


def _repeat_ctrl_c(signals: socket.socket, ended: threading.Event) -> None:
    """Python drops a KeyboardInterrupt that is raised in a finaliser, as in JAX's collector."""
    while number := signals.recv(1):
        if signal.getsignal(number[0]) is signal.default_int_handler:
            while not ended.wait(_REPEAT_SECONDS):
                signal.raise_signal(number[0])

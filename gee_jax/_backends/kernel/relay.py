"""Copies the number of a signal into a pipe, so that a thread other than the main one learns of it.

Python's wakeup descriptor does the same, but there is only one. Event loops and IPython's prompt
reset it, and before Python 3.13 a compiled program has no way to set it again.
"""

import ctypes
import signal

from gee_jax._backends.kernel import target
from gee_jax._backends.kernel.target import LLVM_LOCK

# The command has SIGTERM act as Ctrl-C does.
SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A `struct sigaction` starts with the handler, and has fewer words than this on all systems.
_Action = ctypes.c_size_t * 32
# It takes no lock, and knows nothing of Python or of the handler that it calls.
_RELAY = """
define void @relay(i32 %number, ptr %info, ptr %context) {{
  %byte = alloca i32
  store i32 %number, ptr %byte
  %count = load atomic i32, ptr inttoptr (i64 {listening} to ptr) seq_cst, align 4
  %length = zext i32 %count to i64
  call i64 inttoptr (i64 {write} to ptr)(i32 {pipe}, ptr %byte, i64 %length)
  call void inttoptr (i64 {handler} to ptr)(i32 %number, ptr %info, ptr %context)
  ret void
}}
"""


class Relays:
    """One relay for each handler that is met, so that handlers which call each other form no ring.

    Attributes:
        installed: The handler of each of `SIGNALS` when `install` last ran.
    """

    def __init__(self, pipe: int, listening: int) -> None:
        """`listening` is the address of a flag. Signals are copied while it is 1."""
        self.installed = (ctypes.c_size_t * len(SIGNALS))()
        self._libc = ctypes.PyDLL(None)
        write = ctypes.cast(self._libc.write, ctypes.c_void_p).value
        self._fields = {"pipe": pipe, "listening": listening, "write": write}
        self._relays: dict[int, int] = {}

    def install(self) -> None:
        """Put a relay before each signal's handler. `signal.signal` takes it away again."""
        with LLVM_LOCK:
            for i, number in enumerate(SIGNALS):
                action = self._action(number)
                if action[0] not in (signal.SIG_DFL, signal.SIG_IGN, *self._relays.values()):
                    handler, action[0] = action[0], self._relay_to(action[0])
                    # Compiling took long enough for another thread to have changed it.
                    if self._action(number)[0] == handler:
                        self._libc.sigaction(number, action, None)
                self.installed[i] = action[0]

    def _action(self, number: int) -> ctypes.Array[ctypes.c_size_t]:
        self._libc.sigaction(number, None, action := _Action())
        return action

    def _relay_to(self, handler: int) -> int:
        if handler not in self._relays:
            text = _RELAY.format(handler=handler, **self._fields)
            engine = target.load(target.object_code(text, target.host(), effort=0))
            self._relays[handler] = engine.get_function_address("relay")
            engine.detach()
        return self._relays[handler]

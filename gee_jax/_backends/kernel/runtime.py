"""Starts runtime.ll, and loads kernels for it.

A call carries its kernel's object code, so a compiled program is whole wherever JAX keeps it: its
persistent cache cannot pair it with another kernel. Only the kernels last used stay loaded.
"""

import _signal  # type: ignore[import-not-found]
import atexit
import ctypes
import hashlib
import re
import signal
import string
import struct
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from gee_jax._backends.kernel import target
from gee_jax._backends.kernel.target import LLVM_LOCK, PREFIX, llvm
from gee_jax._backends.kernel.unsupported import Broken, Unsupported, declining

KERNEL_CALL, SIGNAL_CALL = "gee_jax_kernel", "gee_jax_check_signals"
# Each loaded kernel holds three memory mappings. Loading one again takes about a millisecond.
LOADED_KERNELS = 64
# Beyond a kernel's own frames: the C library's, and a signal handler's.
_SPARE_STACK = 1 << 17
# runtime.ll is written for this version of XLA's interface. Later minor versions only add to it,
# and XLA refuses a handler whose version it has ceased to support.
_INTERFACE = (0, 3)
# Kernels call these functions of runtime.ll.
_FOR_KERNELS = ("next_row", "interrupted")
_HEADER = struct.Struct("=16s5q")
_PYTHON_FUNCTIONS = """PyOS_getsig PyOS_setsig PyGILState_Ensure PyGILState_Release PyLong_FromLong
    PyObject_CallOneArg Py_DecRef Py_AddPendingCall""".split()  # noqa: SIM905
# At exit, stopped solves get this long to leave. They need a step's time.
_EXIT_SECONDS = 5.0
# Neither a function's address, nor the default or the ignoring handler.
_NO_HANDLER = 2


def packed(code: bytes, rows: int, width: int, threads: int, workspace: int, frame: int) -> bytes:
    """The attribute of a kernel's call. See `Header` in runtime.ll."""
    digest = hashlib.blake2b(code, digest_size=16).digest()
    return _HEADER.pack(digest, rows, width, threads, workspace, frame + _SPARE_STACK) + code


def _address(function: Any) -> int:
    return ctypes.cast(function, ctypes.c_void_p).value or 0


def _xla_interface() -> dict[str, int]:
    """The offset of each function in the table of XLA's interface."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError as error:
        raise Broken("this jaxlib, which lacks the header of XLA's interface") from error
    found = {name: int(n) for name, n in re.findall(r"#define (XLA_FFI_API_M\w+) (\d+)", header)}
    major, minor = (found.get(f"XLA_FFI_API_{part}", -1) for part in ("MAJOR", "MINOR"))
    if major != _INTERFACE[0] or minor < _INTERFACE[1]:
        raise Broken(f"this jaxlib, whose XLA has version {major}.{minor} of its interface")
    functions = re.findall(r"^\s+_XLA_FFI_API_STRUCT_FIELD\((\w+)\);", header, re.M)
    # They follow the table's size, extensions, version and internal pointer.
    return {name: 48 + 8 * i for i, name in enumerate(functions)}


def _python_handler() -> int:
    """The C function by which Python receives signals."""
    getsig = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(_address(ctypes.pythonapi.PyOS_getsig))
    handled = [n for n in signal.valid_signals() if callable(signal.getsignal(n))]
    if handled:
        return getsig(handled[0])
    # A job that starts in the background ignores Ctrl-C, but may ask for it later.
    with suppress(ValueError, TypeError):
        before = signal.signal(signal.SIGURG, lambda *_: None)
        found = getsig(signal.SIGURG)
        signal.signal(signal.SIGURG, before)
        return found
    return _NO_HANDLER


def source() -> str:
    """runtime.ll, for this process."""
    return string.Template(Path(__file__).with_suffix(".ll").read_text()).substitute(
        _xla_interface(),
        major=_INTERFACE[0],
        minor=_INTERFACE[1],
        entries=LOADED_KERNELS,
        python_handler=_python_handler(),
        # The built-in function, where `signal.getsignal` is Python code around it.
        getsignal=id(_signal.getsignal),
        default_int_handler=id(signal.default_int_handler),
        sigint=int(signal.SIGINT),
        sigterm=int(signal.SIGTERM),
    )


class _Runtime:
    def __init__(self) -> None:
        self._kernels: dict[int, tuple[bytes, Any]] = {}
        self._loader = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            lambda address, length: self.load(ctypes.string_at(address, length))
        )
        llvm().add_symbol(PREFIX + "load", _address(self._loader))
        for name in _PYTHON_FUNCTIONS:
            llvm().add_symbol(PREFIX + name, _address(getattr(ctypes.pythonapi, name)))
        self._engine = target.load(target.object_code(source(), target.host(), effort=0))
        for name in _FOR_KERNELS:
            llvm().add_symbol(PREFIX + name, self._engine.get_function_address(name))
        # Before the CPU's client exists, JAX would put off XLA's refusal until it starts that.
        jax.local_devices(backend="cpu")
        for call, name in ((KERNEL_CALL, "kernel_handler"), (SIGNAL_CALL, "signal_handler")):
            jax.ffi.register_ffi_target(call, jax.ffi.pycapsule(self._function(name, None)), "cpu")
        self._shut_down = self._function("shut_down", None)
        self.repeat_interruption = self._function("repeat_interruption", None)
        self._running = self._engine.get_global_value_address("running")
        self._enter = self._function("enter", ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p)
        # Threads and signals may reach this code until the process is gone.
        self._engine.detach()

    def _function(self, name: str, *types: Any) -> Any:
        return ctypes.CFUNCTYPE(*types)(self._engine.get_function_address(name))

    def load(self, attribute: bytes) -> None:
        """Make a call's kernel ready, which unloads the one that has been idle longest."""
        digest = _HEADER.unpack_from(attribute)[0]
        with LLVM_LOCK:
            if all(digest != loaded for loaded, _ in self._kernels.values()):
                code = attribute[_HEADER.size :]
                target.link_for(code, _FOR_KERNELS)
                engine = target.load(code)
                if (place := self._enter(digest, engine.get_function_address("kernel"))) >= 0:
                    self._kernels[place] = (digest, engine)

    def stop_solves(self) -> None:
        """Stop every solve, and wait for it to leave, since it may call into Python."""
        running = ctypes.c_int64.from_address(self._running)
        self._shut_down()
        deadline = time.monotonic() + _EXIT_SECONDS
        while running.value and time.monotonic() < deadline:
            time.sleep(0.001)


# The runtime, or the reason why it did not start.
_started: list[_Runtime | Unsupported] = []


def runtime() -> _Runtime:
    """The runtime, which is compiled at its first use. If it cannot start, each call raises."""
    with LLVM_LOCK:
        if not _started:
            try:
                with declining("this system, where its runtime does not start"):
                    _started.append(_Runtime())
            except Unsupported as obstacle:
                _started.append(obstacle)
    if isinstance(found := _started[0], Unsupported):
        raise type(found)(*found.args) from found.__cause__
    return found


def repeat_interruption() -> None:
    """Have the running solves act as on Ctrl-C. One that began after the signal has not seen it."""
    if _started and isinstance(_started[0], _Runtime):
        _started[0].repeat_interruption()


# Exit handlers run last to first, so any that a program registers after the import can still solve.
@atexit.register
def _stop_solves() -> None:
    if _started and isinstance(_started[0], _Runtime):
        _started[0].stop_solves()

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
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import llvmlite.binding as llvm

from gee_jax._backends.kernel import target
from gee_jax._backends.kernel.target import LLVM_LOCK, PREFIX
from gee_jax._backends.kernel.unsupported import Unsupported

KERNEL_CALL, SIGNAL_CALL = "gee_jax_kernel", "gee_jax_check_signals"
# Each loaded kernel holds three memory mappings. Loading one again takes about a millisecond.
LOADED_KERNELS = 64
# Beyond a kernel's own frames: the C library's, and a signal handler's.
_SPARE_STACK = 1 << 17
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
    """The version of XLA's interface, and the offset of each function in its table."""
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError as error:
        raise Unsupported("this jaxlib, which lacks the header of XLA's interface") from error
    found = {name: int(n) for name, n in re.findall(r"#define (XLA_FFI_API_M\w+) (\d+)", header)}
    if found.get("XLA_FFI_API_MAJOR") != 0:
        raise Unsupported(f"this jaxlib, whose XLA has the interface {found}")
    functions = re.findall(r"^\s+_XLA_FFI_API_STRUCT_FIELD\((\w+)\);", header, re.M)
    # They follow the table's size, extensions, version and internal pointer.
    return found | {name: 48 + 8 * i for i, name in enumerate(functions)}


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
        self._kernels: dict[int, tuple[bytes, llvm.ExecutionEngine]] = {}
        self._loader = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            lambda address, length: self.load(ctypes.string_at(address, length))
        )
        llvm.add_symbol(PREFIX + "load", _address(self._loader))
        for name in _PYTHON_FUNCTIONS:
            llvm.add_symbol(PREFIX + name, _address(getattr(ctypes.pythonapi, name)))
        self._engine = target.load(target.object_code(source(), target.host(), effort=0))
        for name in ("next_row", "interrupted"):
            llvm.add_symbol(PREFIX + name, self._engine.get_function_address(name))
        for call, name in ((KERNEL_CALL, "kernel_handler"), (SIGNAL_CALL, "signal_handler")):
            jax.ffi.register_ffi_target(call, jax.ffi.pycapsule(self._function(name, None)), "cpu")
        self._enter = self._function("enter", ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p)
        running = ctypes.c_int64.from_address(self._engine.get_global_value_address("running"))
        atexit.register(_stop_solves, self._function("shut_down", None), running)
        # Threads and signals may reach this code until the process is gone.
        self._engine.detach()

    def _function(self, name: str, *types: Any) -> Any:
        return ctypes.CFUNCTYPE(*types)(self._engine.get_function_address(name))

    def load(self, attribute: bytes) -> None:
        """Make a call's kernel ready, which unloads the one that has been idle longest."""
        digest = _HEADER.unpack_from(attribute)[0]
        with LLVM_LOCK:
            if all(digest != loaded for loaded, _ in self._kernels.values()):
                engine = target.load(attribute[_HEADER.size :])
                if (place := self._enter(digest, engine.get_function_address("kernel"))) >= 0:
                    self._kernels[place] = (digest, engine)


def _stop_solves(shut_down: Callable[[], None], running: ctypes.c_int64) -> None:
    shut_down()
    deadline = time.monotonic() + _EXIT_SECONDS
    while running.value and time.monotonic() < deadline:
        time.sleep(0.001)


_started: list[_Runtime] = []


def runtime() -> _Runtime:
    """The runtime, which is compiled at its first use."""
    with LLVM_LOCK:
        if not _started:
            _started.append(_Runtime())
        return _started[0]

"""Starts runtime.ll, and loads kernels for it.

A call carries its kernel's object code, so a compiled program is whole wherever JAX keeps it: its
persistent cache cannot pair it with another kernel. Only the kernels last used stay loaded.
"""

import atexit
import ctypes
import hashlib
import re
import string
import struct
import time
from pathlib import Path
from typing import Any

import jax

from gee_jax._backends.kernel import target
from gee_jax._backends.kernel.ctrl_c import Listener
from gee_jax._backends.kernel.relay import SIGNALS
from gee_jax._backends.kernel.target import LLVM_LOCK, PREFIX, llvm
from gee_jax._backends.kernel.unsupported import Broken, Unsupported, declining

KERNEL_CALL, CHECK_CALL = "gee_jax_kernel", "gee_jax_check_stops"
# Each loaded kernel holds three memory mappings. Loading one again takes about a millisecond.
LOADED_KERNELS = 64
# Beyond a kernel's own frames: the C library's, and a signal handler's.
_SPARE_STACK = 1 << 17
# runtime.ll is written for this version of XLA's interface. Later minor versions only add to it,
# and XLA refuses a handler whose version it has ceased to support.
_INTERFACE = (0, 3)
# Kernels call these functions of runtime.ll.
_FOR_KERNELS = ("next_row",)
_HEADER = struct.Struct("=16s5q")
# At exit, stopped solves get this long to leave. They need a step's time.
_EXIT_SECONDS = 5.0
# Programs that XLA has queued get this long to reach their solves, and to be refused.
_QUEUE_SECONDS = 0.01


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


def source(listener: Listener) -> str:
    """runtime.ll, for this process."""
    addresses = listener.flags.addresses()
    addresses["installed"] = ctypes.addressof(listener.relays.installed)
    return string.Template(Path(__file__).with_suffix(".ll").read_text()).substitute(
        _xla_interface() | {name: f"inttoptr (i64 {n} to ptr)" for name, n in addresses.items()},
        major=_INTERFACE[0],
        minor=_INTERFACE[1],
        entries=LOADED_KERNELS,
        sigint=int(SIGNALS[0]),
        sigterm=int(SIGNALS[1]),
    )


class _Runtime:
    def __init__(self) -> None:
        self._kernels: dict[int, tuple[bytes, Any]] = {}
        self._loader = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int64)(
            lambda address, length: self.load(ctypes.string_at(address, length))
        )
        llvm().add_symbol(PREFIX + "load", _address(self._loader))
        llvm().add_symbol(PREFIX + "PyOS_getsig", _address(ctypes.pythonapi.PyOS_getsig))
        host, self.listener = target.host(), Listener()
        self._installer = ctypes.CFUNCTYPE(None)(self.listener.relays.install)
        llvm().add_symbol(PREFIX + "install_relays", _address(self._installer))
        text = source(self.listener)
        self._engine = target.load(target.object_code(text, host, effort=0))
        for name in _FOR_KERNELS:
            llvm().add_symbol(PREFIX + name, self._engine.get_function_address(name))
        calls = {KERNEL_CALL: "kernel_handler", CHECK_CALL: "check_handler"}
        handlers = {call: self._function(name, None) for call, name in calls.items()}
        self._enter = self._function("enter", ctypes.c_int64, ctypes.c_char_p, ctypes.c_void_p)
        # Signals and XLA's threads may reach this code and the flags until the process is gone.
        self._engine.detach()
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        self.listener.start()
        # Before the CPU's client exists, JAX would put off XLA's refusal until it starts that.
        jax.local_devices(backend="cpu")
        # This comes last, since it cannot be done again after Ctrl-C has cut the start short.
        for call, handler in handlers.items():
            jax.ffi.register_ffi_target(call, jax.ffi.pycapsule(handler), "cpu")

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

    def close(self) -> None:
        """Stop every solve, refuse new ones, and wait for them, since they call into Python."""
        flags, deadline = self.listener.flags, time.monotonic() + _EXIT_SECONDS
        flags.closing = 1
        flags.stops += 1
        while flags.running and time.monotonic() < deadline:
            time.sleep(0.001)
            flags.stops += 1  # A call may just have begun.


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


def _if_started() -> _Runtime | None:
    return _started[0] if _started and isinstance(_started[0], _Runtime) else None


def stop_solves() -> None:
    """Have the running solves act as on Ctrl-C."""
    if found := _if_started():
        found.listener.flags.stops += 1


class _Exit:
    """An exit handler that ends the running solves, so that JAX's own does not wait for them.

    Later handlers may solve again. Python drops this object after the last of them.
    """

    def __call__(self) -> None:
        if found := _if_started():
            found.close()
            time.sleep(_QUEUE_SECONDS)
            found.listener.flags.closing = 0

    def __del__(self) -> None:
        if found := _if_started():
            found.close()


atexit.register(_Exit())

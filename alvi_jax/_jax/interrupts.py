"""Letting Ctrl-C through while a compiled program runs.

Python handles a signal only on its main thread, between its own instructions. So a program runs in
the background while that thread waits. One with callbacks cannot, and the callbacks end it instead.
"""

import contextlib
import ctypes
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

_listeners: list[socket.socket] = []  # Python writes the number of each signal to these at once


def padded(result: T) -> tuple[T, Array]:
    """What a program returns to `run_interruptibly`. XLA keeps a program of under 1,000 operations
    on the calling thread, and counts the body of a loop only once, so this adds that many."""
    return result, jnp.arange(1024, dtype=jnp.float32) + 0.5


def run_interruptibly(program: Callable[[], tuple[T, Array]]) -> T:
    """The result of a program, under no transformation. Reading an array would wait for it too, but
    could not be interrupted."""
    with _listening():
        result, padding = program()
    try:
        padding.block_until_ready()  # a program's outputs are all ready at once
    except (KeyboardInterrupt, SystemExit):
        # Nothing can stop the program, and a backend that is freed at exit would wait for it.
        backend = next(iter(padding.sharding.device_set)).client
        ctypes.pythonapi.Py_IncRef(ctypes.py_object((backend, program, result, padding)))
        raise
    return result


@contextlib.contextmanager
def _listening() -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    with contextlib.ExitStack() as undo:
        reader, writer = map(undo.enter_context, socket.socketpair())
        reader.setblocking(False)
        writer.setblocking(False)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        if earlier == -1:
            undo.callback(signal.set_wakeup_fd, earlier)
        else:  # an event loop needs it
            signal.set_wakeup_fd(earlier)
        _listeners.append(reader)
        undo.callback(_listeners.pop)
        try:
            yield
        except Exception:  # JAX wraps an interrupt that is raised in a callback
            stop_if_interrupted()
            raise


def stop_if_interrupted() -> None:
    """In a callback, end its program if a `KeyboardInterrupt` is waiting for that."""
    for reader in _listeners:
        with contextlib.suppress(OSError):  # no signal has come
            if signal.SIGINT in reader.recv(4096, socket.MSG_PEEK):
                raise KeyboardInterrupt

"""A thread for objects that must be made and dropped by one thread, whereas XLA calls from any."""

import queue
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

T = TypeVar("T")


class Worker:
    """The thread starts at the first job, and ends when this object or the process does.

    An executor would not do: it refuses jobs once the main thread has finished.
    """

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._thread = threading.Thread(target=_serve, args=(self._jobs,), daemon=True)
        weakref.finalize(self, _end, self._jobs, self._thread)

    def run(self, job: Callable[[dict[Any, Any]], T]) -> T:
        """`job(kept)`, where `kept` is a dict that the thread owns."""
        if not self._thread.is_alive():
            self._thread.start()
        reply: Future[T] = Future()
        self._jobs.put((job, reply))
        return reply.result()


def _end(jobs: queue.SimpleQueue[Any], thread: threading.Thread) -> None:
    """At exit Python would drop what a daemon still holds from the main thread, so this waits."""
    jobs.put(None)
    if thread.is_alive() and thread is not threading.current_thread():
        thread.join()


def _serve(jobs: queue.SimpleQueue[Any]) -> None:
    kept: dict[Any, Any] = {}
    for job, reply in iter(jobs.get, None):
        try:
            reply.set_result(job(kept))
        except BaseException as error:  # a panic in Rust is no `Exception`
            reply.set_exception(error)
        del job, reply  # they would keep the worker alive
    kept.clear()

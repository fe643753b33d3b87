"""Progress bars, fed by host callbacks from compiled code."""

import threading
from typing import Any

import jax
from jax import Array
from tqdm import tqdm

from .._jax.interrupts import stop_if_interrupted


class _Display:
    """One bar for each kind of work. It opens at the first report and closes at the last."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._bar: Any = None
        self._lock = threading.Lock()  # devices report from their own threads

    def _open(self, total: int | None) -> Any:
        if self._bar is None:
            self._bar = tqdm(total=total, unit=self._unit, desc="solving", dynamic_ncols=True)
        return self._bar

    def _close(self) -> None:
        self._bar.close()
        self._bar = None

    def show_steps(self, steps: Any, residual: Any, finished: Any) -> None:
        stop_if_interrupted()
        with self._lock:
            bar = self._open(None)
            bar.set_postfix_str(f"residual {float(residual):.2e}", refresh=False)
            bar.update(max(int(steps) - bar.n, 0))
            if finished:
                self._close()

    def add_instances(self, count: Any, total: Any) -> None:
        stop_if_interrupted()
        if int(count) == 0:
            return
        with self._lock:
            bar = self._open(int(total))
            bar.update(int(count))
            if bar.n >= bar.total:
                self._close()


_STEPS, _INSTANCES = _Display(" steps"), _Display(" instances")


def report_steps(steps: Array, residual: Array, finished: Array) -> None:
    jax.debug.callback(lambda *values: _STEPS.show_steps(*values), steps, residual, finished)


def report_instances(count: Array, total: Any) -> None:
    jax.debug.callback(lambda *values: _INSTANCES.add_instances(*values), count, total)

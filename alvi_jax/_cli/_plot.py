"""Plots, which need the `plot` extra."""

from typing import Any


def pyplot() -> Any:
    try:
        import matplotlib
    except ImportError:
        raise ImportError('plots need matplotlib: install with `pip install ".[plot]"`') from None
    matplotlib.use("Agg")
    import matplotlib.pyplot

    return matplotlib.pyplot

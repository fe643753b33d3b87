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


def plot_convergence(histories: dict[str, Any], title: str, path: str) -> None:
    """Residual against evaluations of G: one colour for a solver, one line for an instance."""
    figure, axes = pyplot().subplots(figsize=(7, 4.5), layout="constrained")
    for index, (name, history) in enumerate(histories.items()):
        evals, residuals = history.operator_evals[:16].T, history.residuals[:16].T
        colour = pyplot().get_cmap("tab10" if len(histories) <= 10 else "tab20")(index)
        axes.loglog(evals, residuals, color=colour, alpha=0.6, linewidth=1)[0].set_label(name)
    axes.set(xlabel="operator evaluations", ylabel="residual", title=title)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")
    figure.savefig(path, dpi=110)
    pyplot().close(figure)

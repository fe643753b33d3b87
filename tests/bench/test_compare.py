"""The harness, against closed forms."""

import csv
import io
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import alvi_jax as alvi
from alvi_jax.bench import _plots

from ..conftest import ROOT

TARGETS = np.array([[2.0, 0.5], [-1.0, 0.25], [0.5, 3.0]])
CLIPPING = alvi.VI(lambda u, t: u - t, alvi.sets.Box(0.0, 1.0)), np.full((3, 2), 0.1), TARGETS
ODD = "=1+1 | a_b & $x^{ 50% \\\n#"


def compare(solvers, family=CLIPPING, **options):
    return alvi.bench.compare(solvers, {"f": family}, progress=False, **options)


def column(report, solver, key):
    return [row[key] for row in report.rows if row["solver"] == solver]


def exact(problem, u0, t):
    return jnp.clip(t, 0, 1)


def in_numpy(problem, u0, t):
    if t[0] < 0:
        raise RuntimeError("not this one")
    return np.clip(np.asarray(t), 0, 1)


class Halving(alvi.extend.Solver):
    size: float = 0.5

    def step(self, problem, w, g, memory):
        return problem.project(w - self.size * g), memory


@pytest.fixture(scope="module")
def report():
    solvers = {
        "halving": Halving(),
        "exact": exact,
        "numpy": in_numpy,
        ODD: lambda problem, u0, t: u0,
        "_outside": lambda problem, u0, t: t,
        "nan": lambda problem, u0, t: u0 * jnp.nan,
        "shape": lambda problem, u0, t: u0[:1],
    }
    distance = alvi.bench.Recording(8, metric=lambda u, t: abs(u - jnp.clip(t, 0, 1)).max())
    return compare(solvers, history=distance, max_steps=64, seed=7)


def test_every_answer_is_judged_afresh(report):
    assert [run["solved"] for run in report.results] == [3, 3, 2, 0, 0, 0, 0]
    assert column(report, ODD, "residual") == pytest.approx([0.9, 0.15, 0.9])
    assert column(report, "numpy", "error") == [None, "RuntimeError: not this one", None]
    assert column(report, "nan", "status") == ["nonfinite"] * 3
    assert "shaped like `u0`" in column(report, "shape", "error")[0]


def test_counts_and_history_follow_the_closed_form(report):
    steps = np.ceil(np.log2(np.array([0.4, 0.15, 0.4]) / 1e-6)).tolist()
    assert column(report, "halving", "steps") == column(report, "halving", "projections") == steps
    history = report.results[0]["history"]
    assert history["steps"][0] == [0, 1, 2, 4, 8, 16, 19, 19]
    expected = [0.9, *(0.4 / 2.0 ** np.array(history["steps"][0][1:]))]
    assert history["metric"][0] == pytest.approx(expected) == history["residual"][0]


@pytest.mark.slow
def test_a_value_alone_is_judged_fairly_under_constraints():
    budget = alvi.LinearInequality(np.full((1, 2), 0.01), 0.01)
    problem = alvi.VI(lambda u, t: u - t, constraints=[budget])
    solvers = {
        "exact": lambda problem, u0, t: t - jnp.maximum(t.sum() - 1, 0) / 2,
        # With the best multiplier its residual is 4e-7, and with the projection's it is 2e-5.
        "close": lambda problem, u0, t: t - jnp.maximum(t.sum() - 1 - 4e-5, 0) / 2,
        "ignores the constraint": lambda problem, u0, t: t,
        "feasible": lambda problem, u0, t: u0,
        "refuses": alvi.FixedPoint(),
    }
    report = compare(solvers, (problem, np.full(2, 0.5), TARGETS), in_axes=(None, None, 0))
    assert [run["solved"] for run in report.results] == [3, 3, 1, 0, 0]
    assert column(report, "refuses", "status") == ["refused"] * 3


def test_a_complex_answer_is_an_error():
    family = alvi.VI(lambda u, t: u - t), np.zeros(2), np.ones(2)
    found = alvi.bench.compare(
        {"mine": lambda _, u0, t: t.astype(complex)}, {"shift": family}, progress=False
    )
    assert not any(row["converged"] for row in found.rows) and "must be real" in str(found.results)


def test_a_vast_point_cannot_round_its_residual_away():
    family = alvi.VI(lambda u, t: t, alvi.sets.SecondOrderCone()), *CLIPPING[1:]
    assert compare({"far": lambda *_: jnp.array([1e30, 0.0])}, family).results[0]["solved"] == 0


def test_an_interrupted_run_keeps_what_it_finished(tmp_path):
    def interrupt(*_):
        assert len(alvi.bench.load(tmp_path / "r.json").rows) == 3
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="1 of 2"):
        report = compare({"exact": exact, "stop": interrupt}, path=tmp_path / "r.json")
    assert not report.complete and alvi.bench.load(tmp_path / "r.json") == report


def test_a_report_survives_its_file(report, tmp_path):
    report.save(path := tmp_path / "report.json")
    data = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert data["settings"]["seeds"] == {"f": 7}
    assert data["environment"]["versions"]["jax"] == jax.__version__
    assert alvi.bench.load(path) == report
    for broken in ("[]", "{", '{"version": 3}', '{"version": 2}'):
        path.write_text(broken)
        with pytest.raises(ValueError, match="report.json cannot be read"):
            alvi.bench.load(path)


def test_the_released_json_loads(tmp_path):
    report = alvi.bench.load(ROOT / "tests" / "released" / "0.2.0" / "bench.json")
    assert [row["status"] for row in report.rows] == ["converged"] * 3 + ["refused"] * 3
    assert "| ncvi2 | Extragradient | 3/3 | 66 | 134 |" in report.to_markdown()
    report.save(tmp_path / "again.json")
    assert alvi.bench.load(tmp_path / "again.json") == report


def test_names_stay_text(report):
    assert list(csv.DictReader(io.StringIO(report.to_csv())))[9]["solver"] == "'" + ODD
    assert r"| =1+1 \| a_b \& \$x^{ 50% \\ # |" in report.to_markdown()
    escaped = r"=1+1 \textbar{} a\_b \& \$x\textasciicircum{}\{ 50\% \textbackslash{} \#"
    assert escaped in report.to_latex()


def test_plots(report, tmp_path):
    figure = report.plot_profile(tmp_path / "profile.png", cost="seconds")
    ends = [line.get_ydata()[-1] for line in figure.axes[0].lines]
    assert ends == pytest.approx([1, 1, 2 / 3, 0, 0, 0, 0])
    assert "_outside" in [text.get_text() for text in figure.legends[0].get_texts()]
    median = report.plot_convergence(tmp_path / "curves.png", y="metric").axes[0].lines[0]
    assert median.get_ydata()[0] == pytest.approx(0.9) and median.get_ydata()[-1] < 1e-6


def test_a_profile_ignores_the_cost_of_a_failure():
    runs = ("a", 0, 10, True), ("a", 1, 1, False), ("b", 0, 30, True), ("b", 1, 8, True)
    keys = "solver", "instance", "steps", "converged"
    found = _plots.ratios([dict(zip(keys, run, strict=True), family="f") for run in runs], "steps")
    assert {name: list(each) for name, each in found.items()} == {"a": [1, np.inf], "b": [3, 1]}


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (alvi.ALAVI, {}, "Did you mean"),
        (exact, {"in_axes": {"g": 0}}, "`in_axes` names"),
        (exact, {"metrics": {"steps": exact}}, "`metrics`"),
        (exact, {"history": alvi.bench.Recording(metric=lambda u, _: u)}, "one number"),
        (exact, {"family": CLIPPING[0]}, "A family must be"),
    ],
)
def test_bad_input_fails_before_the_work(solver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        compare({"s": solver}, **options)


@pytest.mark.parametrize("chunk_size", [1, 2])
def test_each_instance_has_its_own_solver(chunk_size):
    sizes = np.array([0.1, 0.5, 0.8])
    options = {"in_axes": None, "solver_axes": 0, "atol": 1e-6, "chunk_size": chunk_size}
    problem = alvi.VI(lambda u, t: u - t)
    for solver, rates in (
        (Halving(sizes), 1 - sizes),
        (jax.vmap(alvi.Extragradient)(sizes), 1 - sizes + sizes**2),
    ):
        found = alvi.solve_batch(problem, np.zeros(1), np.ones(1), solver=solver, **options)
        assert found.stats.steps.tolist() == np.ceil(np.log(1e-6) / np.log(rates)).tolist()
    with pytest.raises(ValueError, match="`solver_axes` marks no array"):
        alvi.solve_batch(*CLIPPING, solver=Halving(), solver_axes=0)

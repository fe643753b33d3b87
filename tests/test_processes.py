"""The command line, several devices and several hosts, each in fresh processes."""

import json
import os
import socket
import subprocess
import sys

import pytest

from .conftest import ROOT

ENVIRONMENT = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(ROOT / ".cache" / "jax")}


def start(*arguments, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, *arguments], env=ENVIRONMENT | environment, cwd=ROOT, **pipes
    )


def finish(process, code=0):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == code, err
    return out, err


def bench(*arguments, **environment):
    return start("-m", "alvi_jax", "bench", *arguments, **environment)


def test_bench_reports_and_plots_several_solvers(tmp_path):
    report, plot = tmp_path / "report.json", tmp_path / "plot.png"
    options = "--n 10 --batch 3 --solver alavi extragradient".split()
    out, err = finish(bench("ncvi1", *options, "--json", report, "--plot", plot))
    assert out.count("3/3") == 2 and "instances/s" in out and "3/3" in err
    data = json.loads(report.read_text())
    assert data["version"] == 1 and [r["solver"] for r in data["results"]] == [
        "ALAVI",
        "Extragradient",
    ]
    assert all(r["max_residual"] <= 1e-6 and r["max_kkt_error"] < 1e-4 for r in data["results"])
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_bench_exits_with_one_when_an_instance_fails():
    options = "--n 100 --batch 4 --max-steps 2 --dtype float32 --json".split()
    (result,) = json.loads(finish(bench("ncvi2", *options), code=1)[0])["results"]
    assert result["statuses"]["max_steps"] == 4 - result["solved"] > 0


@pytest.mark.slow
def test_factorisations_on_several_cpu_devices_do_not_deadlock():
    options = "--n 50 --batch 33 --solver hybrid".split()
    assert "33/33" in finish(bench("ncvi2", *options, JAX_NUM_CPU_DEVICES="2"))[0]


@pytest.mark.slow
def test_the_readme_with_the_compilers_usual_optimisations():
    example = (ROOT / "README.md").read_text("utf-8").split("```python")[1].split("```")[0]
    assert "assert" in example
    finish(start("-c", example, XLA_FLAGS=""))


@pytest.mark.slow
def test_bench_rejects_bad_options():
    assert "newtn" in finish(bench("ncvi1", "--solver", "newtn"), code=2)[1]
    assert "weak_minty" in finish(bench("minty"), code=2)[1]


def free_loopback_address():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{listener.getsockname()[1]}"


def on_two_hosts(launch):
    address = free_loopback_address()
    processes = [launch(address, str(index)) for index in range(2)]
    try:
        return [finish(process)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_bench_on_two_hosts(tmp_path):
    def launch(address, index):
        options = f"--n 10 --batch 5 --coordinator {address} --processes 2".split()
        options += "--json", tmp_path / "report.json"
        return bench("ncvi1", *options, "--process-id", index, JAX_NUM_CPU_DEVICES="1")

    leader, follower = on_two_hosts(launch)
    data = json.loads((tmp_path / "report.json").read_text())
    assert data["processes"] == 2 and data["results"][0]["solved"] == 5
    assert "5/5" in leader and "solved" not in follower


@pytest.mark.slow
def test_a_batch_sharded_over_two_hosts():
    outputs = on_two_hosts(
        lambda *where: start("-m", "tests.sharded", *where, JAX_NUM_CPU_DEVICES="1")
    )
    assert all("checked 4 of 8" in output for output in outputs)


@pytest.mark.slow
def test_several_devices():
    assert "checked 7 of 7" in finish(start("-m", "tests.sharded", JAX_NUM_CPU_DEVICES="3"))[0]


def test_import_has_no_side_effects():
    code = (
        "import sys, jax; before = dict(jax.config.values); import alvi_jax; "
        "print([key for key, value in before.items() if jax.config.values[key] != value], "
        "{'matplotlib', 'alvi_jax._cli'} & set(sys.modules))"
    )
    assert finish(start("-c", code))[0].strip() == "[] set()"


@pytest.mark.slow
def test_bench_takes_a_users_solvers_and_family(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jax, alvi_jax as alvi\n"
        "def family(key, batch):\n"
        "    targets = jax.random.normal(key, (batch, 2))\n"
        "    return alvi.VI(lambda u, t: u - t), 0 * targets, targets\n"
        "def exact(problem, u0, args): return args\n"
        "def lazy(problem, u0, args): return u0\n"
    )
    options = "--batch 3 --dtype float32 --solver mine:exact,mine:lazy --json --report".split()
    path = os.pathsep.join([str(tmp_path), str(ROOT)])
    process = bench("mine:family", *options, tmp_path / "report.json", PYTHONPATH=path)
    assert [run["solved"] for run in json.loads(finish(process, code=1)[0])["results"]] == [3, 0]
    assert len(json.loads((tmp_path / "report.json").read_text())["rows"]) == 6

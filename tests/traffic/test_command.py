import gzip
import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import brentq

from alvi_jax._cli import main

from ..conftest import ROOT
from .networks import NET, write, write_csv


def split(marginal):
    """The flow on the sample's first route, and the total time, by a scalar search."""

    def times(x, weight=lambda power: 1):
        y = 60.25 - x
        links = ((x, 1, 10.5, 4), (x, 2.25, 20, 4), (y, 3, 30, 4), (y, 4, 40, 4.5))
        each = [t * (1 + 0.15 * weight(p) * (v / c) ** p) for v, t, c, p in links]
        return np.array([each[0] + each[1], each[2] + each[3]])

    x = brentq(lambda x: times(x, lambda p: 1 + marginal * p) @ [1, -1], 0, 60.25)
    return x, times(x) @ [x, 60.25 - x]


def test_report_flows_and_plot(tmp_path, capsys):
    table, image = tmp_path / "flows.csv", tmp_path / "gap.png"
    files = map(str, write(tmp_path))
    assert main(["traffic", *files, "--output", str(table), "--plot", str(image)]) == 0
    (user, user_total), (best, best_total) = split(False), split(True)
    out = capsys.readouterr().out
    gap, total = map(float, re.findall(r"relative gap (\S+), total time (\S+)", out)[0])
    assert gap <= 1e-8 and total == pytest.approx(user_total)
    assert float(out.split("price of anarchy:")[1]) == pytest.approx(user_total / best_total)
    rows = np.genfromtxt(table, delimiter=",", names=True)
    assert rows["from"].tolist() == [1, 3, 1, 4]
    np.testing.assert_allclose([rows["flow"][0], rows["system_flow"][0]], [user, best], rtol=1e-6)
    assert image.read_bytes().startswith(b"\x89PNG")


def test_a_failed_solve_exits_with_1(tmp_path, capsys):
    assert main(["traffic", *map(str, write(tmp_path)), "--max-rounds", "0"]) == 1
    out, err = capsys.readouterr()
    assert "price of anarchy: unknown" in out and "did not converge" in err


@pytest.mark.parametrize(
    ("net", "options", "message"),
    [
        (NET[:-20], [], "town_net.tntp, line 11"),
        (NET, ["--gap", "0"], "--gap"),
        (NET, ["--output", "absent/flows.csv"], "--output"),
        (NET, ["--output", "town_net.tntp"], "would overwrite"),
        (NET, ["--plot", "gap.docx"], "--plot"),
        (NET, ["--output", "flows.xlsx"], "cannot write .xlsx"),
    ],
    ids=["truncated", "gap", "folder", "overwrite", "image", "table"],
)
def test_bad_input_exits_with_2(tmp_path, monkeypatch, capsys, net, options, message):
    monkeypatch.chdir(tmp_path)
    assert main(["traffic", *map(str, write(tmp_path, net)), *options]) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1


def test_csv_input_and_each_output_format(tmp_path, capsys):
    def written(name, *options):
        path = tmp_path / name
        assert main(["traffic", *map(str, write_csv(tmp_path)), *options, str(path)]) == 0
        return (gzip.decompress if name.endswith(".gz") else bytes)(path.read_bytes()).decode()

    (user, user_total), (best, _) = split(False), split(True)
    alone = written("flows.txt", "--no-system-optimum", "-o").splitlines()
    assert "system" not in capsys.readouterr().out
    assert alone[0] == "from,to,flow,time,system_flow,system_time" and alone[1].endswith(",,")
    assert written("old.json", "--csv").startswith(alone[0])
    document = json.loads(written("flows.JSON", "-o"))
    assert document["version"] == 1 and document["user"]["total_time"] == pytest.approx(user_total)
    assert document["links"][0]["system_flow"] == pytest.approx(best)
    for name in ("flows.tsv.gz", "flows.tntp"):
        assert float(written(name, "-o").splitlines()[1].split("\t")[2]) == pytest.approx(user)


ENDLESS = """
import sys
from alvi_jax._cli import main, traffic

def endless(*_, **__):
    print("solving", flush=True)
    while True:
        pass

traffic.assign = endless
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_exits_without_a_traceback(tmp_path):
    command = sys.executable, "-c", ENDLESS, "traffic", *write(tmp_path)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background would pass on its own deafness to the signal.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, cwd=ROOT, **pipes) as process:
        signal.signal(signal.SIGINT, earlier)
        try:
            assert process.stdout.readline() == "solving\n"
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and "Traceback" not in errors

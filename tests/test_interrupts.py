"""Ctrl-C during a solve that would run for hours."""

import sys

import pytest

from .test_processes import finish, start

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
SCRIPT = """
import atexit, os, signal, sys, threading
atexit.register(print, "cleaned up")
import alvi_jax as alvi
signal.signal(signal.SIGINT, signal.default_int_handler)
problem, solver = alvi.VI(lambda u, _: u - 1), alvi.ALAVI(1e-12)

def solve(steps):
    options = {"max_steps": steps, "throw": False, "progress": sys.argv[1] == "True"}
    return float(alvi.solve(problem, 0.0, solver=solver, **options).value)

solve(2)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
signal.alarm(15)
try:
    solve(10**9)
except KeyboardInterrupt:
    print("caught")
"""


@pytest.mark.slow_for("False")
@pytest.mark.parametrize("progress", [False, True])
def test_the_process_goes_on_and_then_ends(progress):
    assert finish(start("-c", SCRIPT, str(progress)))[0] == "caught\ncleaned up\n"

"""The `alvi-jax` command."""

import argparse
import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import jax

from . import bench, traffic

_INTERRUPTED = 128 + signal.SIGINT  # as shells report it


@contextlib.contextmanager
def _prompt_exit() -> Iterator[None]:
    """End the process on Ctrl-C. A `KeyboardInterrupt` would wait for compiled work at exit, and
    is printed and then ignored if it lands in JAX's hook for garbage collection."""

    def leave(*_: object) -> None:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            sys.stdout.flush()
            print("\nalvi-jax: interrupted", file=sys.stderr, flush=True)
        os._exit(_INTERRUPTED)

    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a solve failed, 2 on bad input and 130 on Ctrl-C."""
    parser = argparse.ArgumentParser(prog="alvi-jax", description="Solve variational inequalities.")
    parser.add_argument("--version", action="version", version=version("alvi-jax"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module, summary in (
        ("bench", bench, "compare solvers on a batch of problems"),
        ("traffic", traffic, "find the traffic equilibrium of a road network"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        # A signal reaches only the main thread, which a compiled program could otherwise block.
        with _prompt_exit(), ThreadPoolExecutor(1) as worker:
            return worker.submit(options.run, options).result()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except (ValueError, OSError, ImportError) as error:
        print(f"alvi-jax {options.command}: error: {error}", file=sys.stderr)
        return 2

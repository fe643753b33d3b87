"""The `alvi-jax` command."""

import argparse
import sys
from collections.abc import Sequence
from importlib.metadata import version

import jax

from . import bench, traffic


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a solve failed, and 2 on bad input."""
    parser = argparse.ArgumentParser(prog="alvi-jax", description="Solve variational inequalities.")
    parser.add_argument("--version", action="version", version=version("alvi-jax"))
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module, summary in (
        ("bench", bench, "solve a batch of the ALAVI paper's random problems"),
        ("traffic", traffic, "find the traffic equilibrium of a TNTP network"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        return options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"alvi-jax {options.command}: error: {error}", file=sys.stderr)
        return 2

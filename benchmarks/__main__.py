"""Run the benchmarks, and write the tables and plots that the manual shows."""

import argparse
import subprocess
import sys
from pathlib import Path

RESULTS = Path(__file__).parent.parent / "docs" / "results"


def jobs(data):
    """The arguments of each benchmark. Those that need the public sets come only with them."""
    plain = """first_call fusions alavi qp_layers network_layers learning affine complementarity
    equations estimates large games scaling memory units"""
    found = {name: [] for name in plain.split()} | {"solvers": [RESULTS], "papers": [RESULTS]}
    if data:
        sets = "qp", "lcp", "friction", "sdp"
        found["test_sets"] = ["classics", *(data / name for name in sets)]
        found["large"] = [data / "friction-large"]
        found["large_qps"] = [data / "qp-large"]
        found["traffic"] = [data / "tntp"]
    return found


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help="the benchmarks to run (default: all)")
    parser.add_argument("--data", type=Path, help="the folder of public test sets")
    options = parser.parse_args()
    available, failed = jobs(options.data), []
    if unknown := set(options.names) - set(available):
        parser.error(f"choose from {list(available)}, not {sorted(unknown)}; some need --data")
    RESULTS.mkdir(exist_ok=True)
    for name in options.names or available:
        print(f"## {name}\n", flush=True)
        command = sys.executable, "-m", f"benchmarks.{name}", *available[name]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            lines = []
            for line in process.stdout:
                print(line, end="", flush=True)
                lines.append(line)
        if process.returncode:
            failed.append(name)
        else:
            (RESULTS / f"{name}.md").write_text("".join(lines).strip() + "\n", "utf-8")
    if failed:
        sys.exit(f"These did not finish, so their tables are unchanged: {', '.join(failed)}")


main()

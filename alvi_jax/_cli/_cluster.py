"""The devices and hosts that `alvi-jax bench` runs on."""

import argparse
import contextlib
import dataclasses
import os
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ..bench._measure import Measurement


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("several hosts (run the same command on each)")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    group.add_argument("--processes", type=int, help="how many processes there are")
    group.add_argument("--process-id", type=int, help="this one's number, from 0")


def start(options: argparse.Namespace) -> None:
    """Make each core a device, and join the other hosts. Must precede any array work."""
    given = [v is not None for v in (options.coordinator, options.processes, options.process_id)]
    if any(given) and not all(given):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if all(given) and not 0 <= options.process_id < options.processes <= options.batch:
        raise ValueError("need 0 <= --process-id < --processes <= --batch")
    configured = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not configured and "JAX_NUM_CPU_DEVICES" not in os.environ:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        with contextlib.suppress(RuntimeError):  # called from a program that already uses JAX
            jax.config.update("jax_num_cpu_devices", min(cores or 1, options.batch))
    if all(given):
        # By default JAX would listen on every interface and probe for cluster managers.
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
        )


def own_instances(batch: int) -> np.ndarray:
    return np.array_split(np.arange(batch), jax.process_count())[jax.process_index()]


def wait_for_others() -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices("bench")


def joined(measured: Measurement, batch: int) -> Measurement:
    """This process's instances with those of the others. The history stays its own."""
    if (processes := jax.process_count()) == 1:
        return measured
    shares = [len(share) for share in np.array_split(np.arange(batch), processes)]
    # If a solver raised on some host, only the columns of a failure are known on all.
    sizes: Any = multihost_utils.process_allgather(np.array(len(measured.columns)))
    columns = {}
    for key in measured.columns if sizes.min() == sizes.max() else ("status", "residual"):
        rows: Any = multihost_utils.process_allgather(np.resize(measured.columns[key], shares[0]))
        parts = [row[:share] for row, share in zip(rows, shares, strict=True)]
        columns[key] = np.concatenate(parts)
        if key == "seconds":  # the hosts run at once, so the batch takes as long as the slowest
            columns[key] *= max(map(np.sum, parts)) / columns[key].sum()
    history = measured.history if "seconds" in columns else None
    return dataclasses.replace(measured, columns=columns, history=history)

"""Time and memory against size, batch size, step count and cores. Each run is a fresh process."""

import functools
import os
import shutil
import sys

import jax
import jax.numpy as jnp
import numpy as np

import alvi_jax as alvi

from .alavi import residual, solved_with
from .common import duration, in_fresh_process, in_turns, measure, peak_gigabytes, print_table
from .test_sets import classic_residual


def sun(n):
    problem, (start,), _ = alvi.problems.sun(n)
    solution, *times = measure(lambda: alvi.solve(problem, start), repeats=1)
    return *times, peak_gigabytes(), classic_residual(problem, np.asarray(solution.value), ())


def sun_loss(n, **options):
    operator = alvi.problems.sun(n).problem.operator
    problem = alvi.VI(lambda u, t: operator(u, None) - t, alvi.sets.NonNegative())
    return lambda t: jnp.sum(alvi.solve(problem, jnp.zeros(n), t, throw=False, **options).value)


def sun_gradient(n):
    fn, t = jax.jit(jax.value_and_grad(sun_loss(n))), jnp.zeros(n)
    (_, gradient), *times = measure(fn, t, repeats=1)
    peak, difference = peak_gigabytes(), (fn(t + 1e-4)[0] - fn(t - 1e-4)[0]) / 2e-4
    return *times, peak, abs(gradient.sum() / difference - 1)


def batch(size):
    instances = alvi.problems.ncvi1(jax.random.key(0), 10, size)
    (u, p, _), *times = measure(solved_with(alvi.ALAVI(), alvi.solve_batch), instances)
    return *times, peak_gigabytes(), residual(instances, u, p)


def run(job, size, **launch):
    return tuple(map(float, in_fresh_process(__spec__.name, job.__name__, size, **launch)))


def size_rows():
    for label, job, sizes in (
        ("Sun's problem, by n", sun, (10**4, 10**5, 10**6)),
        ("Its gradient, by n", sun_gradient, (10**4, 10**5, 3 * 10**5)),
        ("N-CVI-1 at n = 10, by batch", batch, (512, 4096, 32768)),
    ):
        for size in sizes:
            first, best, peak, error = run(job, size)
            yield label, f"{size:,}", duration(best), duration(first), f"{peak:.2f}", f"{error:.0e}"


def step_rows():
    for steps in (100, 10_000):
        row = [f"{steps:,}"]
        for adjoint in (alvi.ImplicitAdjoint(), alvi.UnrolledAdjoint()):
            loss = sun_loss(10**4, solver=alvi.ALAVI(), atol=0.0, max_steps=steps, adjoint=adjoint)
            program = jax.jit(jax.grad(loss)).lower(jnp.zeros(10**4)).compile()
            row.append(f"{program.memory_analysis().temp_size_in_bytes / 1e6:.1f} MB")
        yield row


def core_rows():
    cores = sorted(os.sched_getaffinity(0))[:2]

    def on_cores(count):
        pin = "taskset", "--cpu-list", ",".join(map(str, cores[:count]))
        environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count)}
        return run(batch, 8192, prefix=pin, env=environment)

    results = in_turns([functools.partial(on_cores, k + 1) for k in range(len(cores))], rounds=2)
    for count, (first, best, _, error) in enumerate(results, 1):
        yield count, duration(best), f"{results[0, 1] / best:.2f}", duration(first), f"{error:.0e}"


if __name__ == "__main__":
    if len(sys.argv) > 1:
        job = {job.__name__: job for job in (sun, sun_gradient, batch)}[sys.argv[1]]
        print(*job(int(sys.argv[2])))
    else:
        print_table(("Job", "Size", "Time", "First call", "Peak GB", "Error"), size_rows())
        print("Working memory of a gradient through Sun's problem at n = 10,000:\n")
        print_table(("Steps", "Implicit", "Unrolled"), step_rows())
        if shutil.which("taskset"):
            print("8,192 N-CVI-1 instances of n = 10, with one device for each core:\n")
            print_table(("Cores", "Time", "Speed-up", "First call", "Residual"), core_rows())

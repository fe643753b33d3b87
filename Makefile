# Each target builds the environment that it needs, under .venv-*.
PYTHON ?= python3
DATA ?=
PYTEST = .venv-test/bin/python -m pytest -n auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-all lint fusions docs papers bench bench-gpu
.PRECIOUS: .venv-%/ready

demo: .venv-plot/ready
	.venv-plot/bin/alvi-jax bench ncvi1 --n 100 --batch 256
	.venv-plot/bin/alvi-jax bench ncvi2 --n 500 --batch 16

test: .venv-test/ready
	$(PYTEST) -m "not slow"

test-all: .venv-test/ready
	$(PYTEST)

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/pyright --pythonpath .venv-lint/bin/python

fusions: .venv-pinned/ready
	.venv-pinned/bin/python -m benchmarks.fusions

docs: .venv-docs/ready
	.venv-docs/bin/mkdocs build --strict

papers: .venv-plot/ready
	.venv-plot/bin/python -m benchmarks papers

bench: .venv-peers/ready
	.venv-peers/bin/python -m benchmarks $(if $(DATA),--data $(DATA))

# JAX fails if CUDA is missing, and runs on it otherwise. The progress bar needs the CPU as well.
bench-gpu: .venv-cuda/ready
	JAX_PLATFORMS=cuda,cpu .venv-cuda/bin/alvi-jax bench ncvi1 --n 100 --batch 4096 \
		--solver alavi hybrid --report bench-gpu.json

.venv-%/ready: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".[$*,plot]"
	@touch $@

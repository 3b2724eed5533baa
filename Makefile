# Each target makes the virtual environment that it needs.
PYTHON ?= python3
# For bench: a folder of Matrix Market files. For paper: the LIBSVM file mushrooms.
MATRICES ?=
MUSHROOMS ?=
# For gpu: the extra that matches the CUDA version.
CUPY ?= cupy-cuda13x
PYTEST_ARGS ?=

.PHONY: demo test lint bench paper gpu clean
.PRECIOUS: .venv-%/ready

EXTRAS_test = [test]
EXTRAS_lint = [lint]
EXTRAS_bench = [bench]
EXTRAS_gpu = [test,$(CUPY)]

.venv-%/ready: pyproject.toml setup.py $(wildcard kernels/*)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.demo

test: .venv-test/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-test/bin/python -m pytest -q -n auto $(PYTEST_ARGS)

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.compare $(if $(MATRICES),--matrices "$(MATRICES)")
	.venv-bench/bin/python -m benchmarks.clock $(if $(MATRICES),--matrices "$(MATRICES)")
	.venv-bench/bin/python -m benchmarks.costs

paper: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.paper $(if $(MUSHROOMS),--libsvm "$(MUSHROOMS)")

gpu: .venv-gpu/ready
	.venv-gpu/bin/python -m benchmarks.gpu
	.venv-gpu/bin/python -m pytest -q -k cupy

clean:
	rm -rf .venv-* build dist

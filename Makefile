# Each target makes the virtual environment that it needs.
PYTHON ?= python3
# For bench: a folder of Matrix Market files. For paper: the LIBSVM file mushrooms.
MATRICES ?=
MUSHROOMS ?=
# For gpu: the extra that matches the CUDA version.
CUPY ?= cupy-cuda13x
PYTEST_ARGS ?=

.PHONY: demo test test-jax lint sanitize bench paper gpu clean
.PRECIOUS: .venv-%/ready

EXTRAS_test = [test]
EXTRAS_lint = [lint]
EXTRAS_bench = [bench]
EXTRAS_gpu = [test,$(CUPY)]

# Lint needs no kernels.
.venv-lint/ready: export CXX = false

.venv-%/ready: pyproject.toml setup.py $(wildcard kernels/*)
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/python -m pip install --quiet --editable ".$(EXTRAS_$*)"
	touch $@

demo: .venv-demo/ready
	.venv-demo/bin/python -m benchmarks.demo

test: .venv-test/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-test/bin/python -m pytest -q -n auto -m "not jax" $(PYTEST_ARGS)

# These spend some minutes compiling, which each further process would repeat.
test-jax: .venv-test/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 .venv-test/bin/python -m pytest -q -m jax $(PYTEST_ARGS)

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

# The kernels' tests under AddressSanitizer, in a copy of the package. It needs GCC.
sanitize: .venv-test/ready
	rm -rf build/sanitize && mkdir -p build/sanitize && cp -r aaa_array tests pyproject.toml build/sanitize
	$(CXX) -std=c++17 -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -shared -fPIC -pthread \
		-I"$$(.venv-test/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		kernels/*.cpp -o build/sanitize/aaa_array/_vectors/_kernels.abi3.so
	cd build/sanitize && ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		../../.venv-test/bin/python -m pytest -q --capture=sys -k "not library" tests/test_kernels.py tests/test_krylov_variants.py \
		tests/test_sparsity.py tests/test_multigrid.py tests/test_incomplete.py tests/test_schur.py

bench: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.compare $(if $(MATRICES),--matrices "$(MATRICES)")
	.venv-bench/bin/python -m benchmarks.clock $(if $(MATRICES),--matrices "$(MATRICES)")
	.venv-bench/bin/python -m benchmarks.preconditioners
	.venv-bench/bin/python -m benchmarks.costs
	.venv-bench/bin/python -m benchmarks.features

paper: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.paper $(if $(MUSHROOMS),--libsvm "$(MUSHROOMS)")

gpu: .venv-gpu/ready
	.venv-gpu/bin/python -m benchmarks.gpu
	.venv-gpu/bin/python -m pytest -q -k cupy

clean:
	rm -rf .venv-* build dist

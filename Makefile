# Each target makes the virtual environment that it needs.
PYTHON ?= python3
# For bench: a folder of Matrix Market files. For paper: the LIBSVM file mushrooms.
MATRICES ?=
MUSHROOMS ?=
# For gpu: the extra that matches the CUDA version.
CUPY ?= cupy-cuda13x
# For test-petsc and bench-ranks: a real PETSc 3.18, and how to run on its MPI. These suit Debian 12's
# libpetsc-real3.18-dev.
PETSC_DIR ?= $(wildcard /usr/lib/petscdir/petsc3.18/*-real)
PETSC_MPIEXEC ?= /usr/bin/mpiexec --allow-run-as-root --oversubscribe --mca btl self,vader -x MPI4PY_LIBMPI=libmpi.so.40
PYTEST_ARGS ?=

.PHONY: demo test test-jax test-petsc lint docs sanitize bench bench-ranks paper gpu clean
.PRECIOUS: .venv-%/ready

EXTRAS_test = [test]
EXTRAS_lint = [lint]
EXTRAS_docs = [docs]
EXTRAS_bench = [bench]
EXTRAS_gpu = [test,$(CUPY)]

# These need no kernels.
.venv-lint/ready .venv-docs/ready: export CXX = false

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

# It stays out of the environment, so that the other tests run without it.
build/petsc4py/ready: | .venv-test/ready
	$(PYTHON) -m venv build/petsc4py-tools
	build/petsc4py-tools/bin/python -m pip install --quiet 'cython<3' setuptools wheel numpy
	PETSC_DIR="$(PETSC_DIR)" CFLAGS=-O0 build/petsc4py-tools/bin/python -m pip install --quiet --no-build-isolation \
		--no-deps --no-cache-dir --target build/petsc4py petsc4py==3.18.5
	touch $@

test-petsc: .venv-test/ready build/petsc4py/ready
	AAA_PETSC4PY=build/petsc4py AAA_PETSC_MPIEXEC="$(PETSC_MPIEXEC)" .venv-test/bin/python -m pytest -q tests/test_petsc.py $(PYTEST_ARGS)

lint: .venv-lint/ready
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

# The site is build/docs/index.html. A warning or a broken link fails the build.
docs: .venv-docs/ready
	rm -rf build/docs
	.venv-docs/bin/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/docs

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
	.venv-bench/bin/python -m benchmarks.tutorial

bench-ranks: .venv-test/ready build/petsc4py/ready
	PYTHONPATH=build/petsc4py .venv-test/bin/python -m benchmarks.ranks "$(PETSC_MPIEXEC)"

paper: .venv-bench/ready
	.venv-bench/bin/python -m benchmarks.paper $(if $(MUSHROOMS),--libsvm "$(MUSHROOMS)")

gpu: .venv-gpu/ready
	.venv-gpu/bin/python -m benchmarks.gpu
	.venv-gpu/bin/python -m pytest -q -k cupy

clean:
	rm -rf .venv-* build dist

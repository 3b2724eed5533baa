"""What is particular to JAX: shardings, tracers, precision and compilations."""

import contextlib
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from aaa_array import Accelerator, Status, aaa, fixed_point, gallery, implicit, inverse, root, solve
from aaa_array._vectors.libraries import new_space
from aaa_array._vectors.rows import allocate

from .backends import load, near_identity, need

N = 64


@pytest.fixture
def jax():
    load("jax")
    return need("jax")


@pytest.fixture(params=["Auto", "Explicit", "Explicit, and set"])
def shard(request, jax):
    """Puts host values on two devices, split along an axis."""
    kind = getattr(jax.sharding.AxisType, request.param.split(",")[0])
    mesh = jax.make_mesh((2,), ("halves",), (kind,), devices=jax.devices("cpu"))
    with jax.set_mesh(mesh) if "set" in request.param else contextlib.nullcontext():
        yield lambda values, axis=0: jax.device_put(
            values, jax.NamedSharding(mesh, jax.P(*[None] * axis, "halves"))
        )


@pytest.fixture
def blocks(monkeypatch, jax):
    """For each vector that is put in a memory, whether both it and the block are split over the unknowns."""
    kind, seen = need("aaa_array._vectors.libraries.jax")._JaxRows, []

    def put(rows, index, v, scale=1.0, original=kind.put):
        original(rows, index, v, scale)
        seen.extend(array.sharding.shard_shape(array.shape)[-1] == N // 2 for array in (v, rows.data))

    monkeypatch.setattr(kind, "put", put)
    return seen


def test_a_sharded_nonlinear_run_stays_sharded(jax, shard, blocks):
    gains = shard(np.linspace(0.01, 0.99, N).reshape(8, 8), axis=1)

    def g(x):
        assert x.sharding.is_equivalent_to(gains.sharding, x.ndim)
        return gains * x + 1 - gains - (x**3 - 1) / 100

    def jvp(x, v):
        return (1 - gains + 0.03 * x**2) * v

    accelerator, x = Accelerator(), gains
    for _ in range(60):
        x = accelerator.step(x, g(x))
    results = [fixed_point(g, gains), root(lambda x: x - g(x), gains, jvp=jvp)]
    for answer in (x, *(result.x for result in results)):
        assert answer.sharding == gains.sharding
        assert_allclose(answer, 1, atol=1e-4)
    assert all(result.success for result in results)
    assert len(blocks) > 100
    assert all(blocks)


def test_sharded_autodiff_and_a_nan_on_one_device(jax, shard):
    load = shard(np.linspace(1, 2, N))
    for method in ("aaa", "aaa-random"):
        result = root(lambda x: x + x**3 / 9 - load, load, jac="autodiff", method=method, memory=8)
        assert (result.success, result.x.sharding) == (True, load.sharding)
    for nowhere in (0, N - 1):
        faulty = shard(np.where(np.arange(N) == nowhere, np.nan, 0.0))
        assert root(lambda x, faulty=faulty: faulty, load).status is Status.NOT_FINITE


@pytest.mark.parametrize("form", ["dense", "sparse", "callable"])
def test_a_sharded_solve_stays_sharded(jax, shard, blocks, form):
    host, values = gallery.convection_diffusion(8), np.linspace(1, 2, N)
    dense, b = shard(host.toarray()), shard(values)
    a = {
        "dense": lambda: dense,
        "sparse": lambda: load("jax").sparse(host),
        "callable": lambda: (
            lambda v: (dense * jax.device_put(v, dense.sharding.update(spec=jax.P()))).sum(axis=1)
        ),
    }[form]()
    result = solve(a, b, M=None if form == "callable" else "jacobi", memory=12)
    both = solve(a, shard(np.column_stack((values, values))), memory=12, grid=False)
    answers = [result.x, aaa(a, b, memory=12)[0], inverse(a, like=b, memory=12) @ b]
    for x in answers:
        assert_allclose(host @ np.asarray(x), values, atol=1e-3)
    for array in (
        *answers,
        result.fun,
        result.inverse_jacobian @ b,
        both.x,
        both.inverse_jacobian.H @ both.x,
    ):
        assert array.sharding.is_equivalent_to(b.sharding, array.ndim)
        assert array.sharding.mesh == b.sharding.mesh
    assert all(blocks)


def test_an_array_stays_on_its_one_device(jax):
    a, b = jax.device_put(near_identity(N), jax.devices("cpu")[1])
    result = solve(a, b, memory=12)
    for x in (result.x, result.inverse_jacobian @ b, inverse(a) @ b, fixed_point(jax.numpy.cos, b).x):
        assert x.device == b.device


@pytest.mark.parametrize("transformation", ["jit", "vmap", "grad"])
def test_a_transformation_is_named(jax, transformation):
    jnp = jax.numpy
    eye, ones = jnp.eye(2), jnp.ones(2)
    operator = inverse(eye)
    runs = [
        lambda p: root(lambda x: x - p, ones).x,
        lambda p: fixed_point(jnp.cos, p).x,
        lambda p: solve(eye * p, ones).x,
        lambda p: solve(eye, ones, M=p).x,
        lambda p: operator @ (p * ones),
        lambda p: Accelerator().step(ones, p * ones),
    ]
    if transformation == "jit":
        runs.append(lambda p: solve(eye, ones).x)
    for run in runs:
        with pytest.raises(TypeError, match=f"{transformation}.*pure_callback"):
            getattr(jax, transformation)(lambda p, run=run: run(p).sum())(
                ones if transformation == "vmap" else 1.0
            )


def test_the_way_out_of_jit_works(jax):
    def cube_root(p):
        return np.asarray(root(lambda x: x**3 - np.asarray(p), np.ones(2)).x)

    assert_allclose(jax.jit(lambda p: jax.pure_callback(cube_root, p, p))(jax.numpy.array([8.0, 27])), [2, 3])


def test_a_function_may_donate_its_argument(jax):
    x0 = jax.numpy.linspace(0, 1, N)
    g = jax.jit(jax.numpy.cos, donate_argnums=0)
    assert fixed_point(g, x0).success
    assert root(jax.jit(lambda x: x**3 + x - 2, donate_argnums=0), x0).success
    assert x0[-1] == 1


def test_every_product_asks_for_full_precision(jax, portable, tmp_path):
    a, b = map(jax.numpy.asarray, near_identity(13, "float32"))  # a size that nothing else has compiled
    jax.config.update("jax_dump_ir_to", str(tmp_path))
    try:
        assert solve(a, b, M=a.T / 2, memory=4).inverse_jacobian.H.matvec(b).shape == (13,)
        assert solve(a, b, method="aaa-greedy").success
    finally:
        jax.config.update("jax_dump_ir_to", "")
    products = re.findall(
        r"stablehlo\.dot_general.*", "".join(file.read_text() for file in tmp_path.iterdir())
    )
    assert len(products) > 5
    assert all("[HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("make", [gallery.poisson, gallery.convection_diffusion])
def test_the_kernels_take_the_steps_that_they_take_for_numpy(jax, make):
    host, backend = make(12), load("jax")
    result, expected = solve(backend.sparse(host), backend.array(np.ones(144))), solve(host, np.ones(144))
    assert result.success
    assert_allclose(result.history[:20], expected.history[:20], rtol=1e-6)
    assert_allclose(result.inverse_jacobian @ result.x, expected.inverse_jacobian @ expected.x, rtol=1e-4)


@pytest.mark.parametrize("kind", ["linear", "aaa", "anderson2", "aaa-random"])
def test_more_iterations_compile_nothing(jax, kind, portable):
    jnp, compilations = jax.numpy, []
    diagonal = jnp.geomspace(1e-4, 1, 701)

    def run(budget):
        if kind == "linear":
            return solve(diagonal.__mul__, jnp.ones(701), memory=12, maxiter=budget)
        options = {
            "method": kind,
            "memory": 12,
            "jac": "autodiff",
            "maxiter": budget // 20 if kind == "aaa" else budget,
        }
        return root(lambda x: diagonal * x - 1, jnp.zeros(701), rtol=1e-12, **options)

    def listen(event, duration, **kwargs):
        compilations.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        first = run(50)
        before = len(compilations)
        assert run(150).nit > first.nit
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compilations) - before <= 3
    assert len(compilations) < 80


def test_the_memory_is_updated_in_place(jax, portable):

    v = jax.numpy.ones(1000)
    rows = allocate(new_space(v, v.dtype, 1000), 8)
    address = rows.data.unsafe_buffer_pointer()
    rows.put(3, v)
    assert rows.data.unsafe_buffer_pointer() == address


@pytest.mark.parametrize("shard", ["Auto", "Explicit, and set"], indirect=True)  # as grad itself needs
def test_a_sharded_solve_has_a_gradient(jax, shard):
    p = np.linspace(1, 2, N, dtype="float32")
    gradient = jax.grad(lambda p: implicit.root(lambda x: 2 * x - p * p, 0 * p).sum())(shard(p))
    assert_allclose(gradient, p, rtol=1e-3)


def test_a_jax_that_is_too_old_for_sharding_says_so(monkeypatch):
    jax, ones = need("jax"), load("jax").xp.ones(4)
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("halves",))
    b = jax.device_put(ones, jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("halves")))
    monkeypatch.delattr(jax.sharding, "get_mesh")
    with pytest.raises(ImportError, match="newer JAX"):
        solve(2.0, b)

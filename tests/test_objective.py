"""`objective`: steps never raise it, and the map never sees a point where it is NaN."""

import numpy as np
import pytest

from aaa_array import Accelerator, fixed_point, gallery, methods
from benchmarks.mixtures import Mixture

from .backends import METHODS, SECANT_METHODS, Counting, iterates, need


def test_em_from_thirty_starts_ends_where_plain_em_does_in_far_fewer_steps():
    mixture, shares, no_worse, raised = Mixture(0), [], 0, 0
    for _ in range(30):
        start, loss = mixture.start(), Counting(mixture.loss)
        end, steps = mixture.plain(start)
        result = fixed_point(mixture.step, start, objective=loss)
        assert result.success
        assert steps >= 100
        assert loss.calls <= 1.5 * result.nfev
        shares.append(result.nfev / steps)
        no_worse += mixture.loss(result.x) <= mixture.loss(end) + 1e-6
        try:
            fixed_point(mixture.step, start)
        except ValueError:
            raised += 1
    assert no_worse >= 28
    assert np.median(shares) <= 0.25
    assert raised  # so the objective is what kept the map in its domain


@pytest.mark.parametrize(
    "options",
    [
        {"method": method}
        for method in [*METHODS, methods.AAA(secant_steps=False), methods.Anderson2(damping=3)]
    ]
    + [{"M": 2.0}, {"memory": 2}, {"bounds": ([[0], [-np.inf], [0]], None)}],
    ids=str,
)
def test_no_move_raises_it(options):
    mixture = Mixture(1, clusters=2, spacing=3, points=200)
    start = mixture.start()
    seen = iterates(fixed_point, mixture.step, start, objective=mixture.loss, rtol=1e-7, **options)
    levels = [mixture.loss(x) for x in (start, *seen)]
    assert np.diff(levels).max() <= 1e-11
    assert levels[-1] == pytest.approx(mixture.loss(mixture.plain(start)[0]), abs=1e-7)


@pytest.mark.parametrize("method", SECANT_METHODS)
def test_the_accelerator_has_the_same_guard(method):
    mixture = Mixture(2, spacing=3, points=200)
    loss, x = Counting(mixture.loss), mixture.start()
    end, steps = mixture.plain(x)
    accelerator, levels = Accelerator(method, objective=loss), []
    while np.linalg.norm((gx := mixture.step(x)) - x) > 1e-7 and len(levels) < steps:
        levels.append(mixture.loss(x))
        x[:] = accelerator.step(x, gx)
    assert np.diff(levels).max() <= 1e-11
    assert levels[-1] <= mixture.loss(end) + 1e-7
    assert len(levels) < (steps / 2 if method == "anderson2" else steps)
    assert loss.calls <= 2 * len(levels)


def test_it_works_on_every_library_and_gets_args(backend):
    xp, rates = backend.xp, backend.array(np.linspace(0.01, 1, 6))

    def descend(x, target):
        assert bool(xp.all(x > 0))
        return x * (target / x) ** rates

    def divergence(x, target):
        return xp.sum(x - target * xp.log(x)) if bool(xp.all(x > 0)) else np.nan

    result = fixed_point(descend, backend.array(np.full(6, 5.0)), (1e-3,), objective=divergence)
    assert result.success
    assert backend.host(result.x) == pytest.approx(1e-3)
    accelerator, x = Accelerator(objective=lambda x: divergence(x, 1e-3)), backend.array(np.full(6, 5.0))
    for _ in range(result.nfev + 30):
        x = accelerator.step(x, descend(x, 1e-3))
    assert backend.host(x) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"method": "anderson2"}, {"method": "aaa-random"}, {"M": 1.0001}, {"memory": 1}], ids=str
)
def test_the_way_down_from_a_saddle_is_never_given_up(options):
    """On it the residual grows by eight decades, and the two equations are in very different units."""
    units = np.array([1e9, 1e2])

    def energy(x):
        return np.sum((x / units) ** 4 / 4 - (x / units) ** 2 / 2)

    def step(x):
        return x + [0.3, 0.02] * x * (1 - (x / units) ** 2)

    start = 1e-9 * units
    seen = iterates(fixed_point, step, start, objective=energy, **options)
    assert np.diff([energy(x) for x in (start, *seen)]).max() <= 1e-14
    if options in ({}, {"method": "anderson2"}):  # the others do not look for points that repel
        assert seen[-1] == pytest.approx(units, rel=1e-6)


@pytest.mark.parametrize("method", ["aaa", "aaa-random"])
def test_picard_steps_are_never_refused(method):
    result = fixed_point(lambda x: x / 2 + 1, 0.0, objective=lambda x: np.nan, rtol=1e-6, method=method)
    assert result.success
    assert "left it not finite" in result.message


def test_the_picard_step_is_the_maps_own_value_to_the_last_digit():
    """1 - (1 - 1e-30) is 0, which is outside."""

    def jump(x):
        assert x.min() > 0
        return np.array([1e-30, (x[1] + 1) / 2])

    result = fixed_point(jump, [1.0, 3.0], objective=lambda x: x.sum() if x.min() > 0 else np.nan, rtol=1e-9)
    assert result.success


def test_weights_that_must_add_up_to_one_still_are_tested():
    mixture = Mixture(0)

    def loss(x):
        return mixture.loss(x) if abs(x[0].sum() - 1) < 1e-10 else np.nan

    assert all(fixed_point(mixture.step, mixture.start(), objective=loss).success for _ in range(6))


def test_a_slow_smooth_map_still_gets_newton_steps():
    a, b = gallery.poisson(40), np.random.default_rng(0).random(1600)
    problem = lambda x: x - (a @ x - b) / (2 * a[0, 0]), np.zeros(1600)
    result = fixed_point(*problem, objective=lambda x: x @ (a @ x) / 2 - b @ x)
    assert result.success
    assert result.nfev <= 1.5 * fixed_point(*problem).nfev


def test_a_start_outside_the_objectives_domain_is_left_by_a_picard_step():
    result = fixed_point(
        lambda x: abs(x) / 2 + 1, -1.0, objective=lambda x: (x - 2) ** 2 if x > 0 else np.inf
    )
    assert result.message == "The residual meets the tolerance."


def test_complex_unknowns():
    result = fixed_point(lambda z: 0.9 * z.conj() + 1 + 1j, [0j], objective=lambda z: abs(z - 10 - 1j / 1.9))
    assert result.x == pytest.approx(10 + 1j / 1.9)


def test_it_gets_labels_if_the_map_needs_them():
    start = need("pandas").Series({"a": 0.0})
    result = fixed_point(lambda x: [x["a"] / 2 + 1], start, objective=lambda x: abs(x["a"] - 2))
    assert result.x == pytest.approx([2])


def test_the_wrong_sign_is_named():
    result = fixed_point(lambda x: x / 2 + 1, 0.0, objective=lambda x: -((x - 2) ** 2), rtol=1e-6)
    assert result.success
    assert "A plain step raised the objective" in result.message
    accelerator = Accelerator(objective=lambda x: -((x - 2) ** 2))
    with pytest.warns(RuntimeWarning, match="A plain step raised"):
        accelerator.step(0.0, 1.0)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"objective": 1}, TypeError, "objective must be callable"),
        ({"objective": lambda x: x}, TypeError, "must return one number"),
        ({"objective": np.sum, "safeguard": False}, ValueError, "cannot keep to the objective"),
    ],
)
def test_misuse_is_named(options, error, words):
    with pytest.raises(error, match=words):
        fixed_point(np.cos, [1.0, 2.0], **options)
    with pytest.raises(error, match=words):
        Accelerator(**options).step([1.0, 2.0], [0.5, 1.0])

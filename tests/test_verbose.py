"""`verbose=True` tells what a run does, and changes nothing in it."""

import pickle
import sys

import numpy as np
import pytest

from aaa_array import fixed_point, gallery, inverse, root, solve

BRATU, ONES = gallery.bratu(40), np.ones(1600)
RUNS = {
    "root": (root, (BRATU.fun, BRATU.x0), {}),
    "jac": (root, (BRATU.fun, BRATU.x0), {"jac": BRATU.jac, "M": "lu"}),
    "no root": (root, (lambda x: x**2 + 1, [1.0, 2.0]), {}),
    "at the root": (root, (np.sin, 0.0), {}),
    "not finite": (root, (np.sin, np.nan), {}),
    "map": (fixed_point, (np.cos, 1.0), {"method": "broyden2"}),
    "symmetric": (solve, (gallery.poisson(40), ONES), {}),
    "nonsymmetric": (solve, (gallery.convection_diffusion(40), ONES), {}),
    "out of budget": (solve, (gallery.poisson(40), ONES), {"maxiter": 33}),
}


def read(capsys):
    """The lines of iterations as numbers, and all the others but the header."""
    lines = capsys.readouterr().out.splitlines()[1:]
    rows = [[float(word) for word in line.split()] for line in lines if line.startswith(" ")]
    return np.array(rows), [line for line in lines if not line.startswith(" ")]


@pytest.mark.parametrize(("entry", "args", "options"), RUNS.values(), ids=RUNS)
def test_it_prints_the_run_that_a_silent_call_makes(entry, args, options, capsys):
    silent = entry(*args, **options)
    assert capsys.readouterr() == ("", "")
    result = entry(*args, **options, verbose=True)
    rows, notes = read(capsys)
    assert (result.nfev, result.njvp) == (silent.nfev, silent.njvp)
    assert np.array_equal(result.x, silent.x, equal_nan=True)
    shown = rows[:, 0].astype(int)
    assert (shown[0], shown[-1]) == (0, result.nit)
    assert (np.diff(shown) > 0).all()
    assert rows[:-1, 1] == pytest.approx(result.history[shown[:-1]], rel=1e-3)
    assert notes[-1] == f"{result.status.name} at residual {result.residual_norm:.3e}. {result.message}"
    assert pickle.loads(pickle.dumps(result)).nit == result.nit


def test_a_long_run_is_thinned(capsys):
    fixed_point(lambda x: 0.999 * x, 1.0, method="picard", maxiter=2345, verbose=True)
    expected = [*range(20), *range(20, 200, 10), *range(200, 2000, 100), 2000, 2345]
    assert read(capsys)[0][:, 0].tolist() == expected


def test_the_work_is_that_at_each_iteration_though_updates_come_in_batches(capsys):
    solve(gallery.poisson(40), ONES, rtol=1e-8, verbose=True)
    rows, notes = read(capsys)
    assert rows[:, 2] == pytest.approx(rows[:, 0])
    assert notes[:-1] == ["method: AAA, full memory", "method: AAA, short recurrence"]

    solve(gallery.convection_diffusion(100), np.ones(10_000), rtol=1e-8, verbose=True)
    rows, notes = read(capsys)
    assert notes[-2] == "method: AAA, with a polynomial"
    assert rows[-1, 2] - rows[-2, 2] >= 16 * (rows[-1, 0] - rows[-2, 0])


def test_each_change_of_method_is_named(capsys):
    root(BRATU.fun, BRATU.x0, verbose=True)
    assert read(capsys)[1][:2] == ["method: Anderson", "method: Newton-Krylov"]
    root(lambda x: x**2 + 1, [1.0, 2.0], verbose=True)
    assert {"method: dogleg, from the start", "method: dogleg, from a random point"} < set(read(capsys)[1])


def test_each_change_of_m_is_named_after_the_last_iteration_without_it(capsys):
    result = solve(gallery.poisson(200), np.ones(40_000), M="auto", verbose=True)
    lines = capsys.readouterr().out.splitlines()
    changes = [line for line in lines if line.startswith("M: ")]
    assert (changes[0], changes[-1]) == ("M: none", f"M: {result.preconditioner}")
    assert lines[lines.index(changes[-1]) - 1].startswith(" ")


def test_a_set_up_is_named_before_it_starts(capsys, monkeypatch):
    """SuperLU can take minutes, and does not answer Ctrl-C."""

    def interrupted(*args, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("aaa_array._preconditioners.factorised.complete", interrupted)
    with pytest.raises(KeyboardInterrupt):
        root(BRATU.fun, BRATU.x0, jac=BRATU.jac, M="lu", method="anderson2", verbose=True)
    notes = read(capsys)[1]
    assert notes[:2] == ["method: Anderson2", "M: lu"]
    assert notes[2].startswith("STOPPED")


def test_each_solve_of_several_has_a_table_of_its_own(capsys):
    a = gallery.poisson(5)
    solve(a, np.eye(25, 3), verbose=True)
    inverse(a, verbose=True) @ np.eye(25, 2)
    printed = capsys.readouterr().out
    assert printed.count("seconds") == printed.count("CONVERGED") == 5


def test_a_line_does_not_run_into_the_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr", sys.stdout)
    fixed_point(np.cos, 1.0, verbose=True, progress=True)
    visible = [line.rpartition("\r")[2] for line in capsys.readouterr().out.split("\n")]
    assert "method: Anderson" in visible

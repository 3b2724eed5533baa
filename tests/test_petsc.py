"""Real ranks with a real PETSc. `make test-petsc` builds petsc4py, and says here where it is."""

import json
import os
import shlex

import pytest

from .backends import PROJECT, shared
from .test_mpi import mpiexec

pytestmark = pytest.mark.skipif("AAA_PETSC4PY" not in os.environ, reason="make test-petsc runs these")


def with_petsc(ranks, *arguments, path=(), is_its_mpi=True):
    launcher = shlex.split(os.environ["AAA_PETSC_MPIEXEC"]) if is_its_mpi else None
    return mpiexec(ranks, *arguments, launcher=launcher, path=(PROJECT / os.environ["AAA_PETSC4PY"], *path))


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_petscs_preconditioners_and_objects(ranks):
    assert with_petsc(ranks, "tests/petsc_checks.py", "everything").count("rank passed") == ranks


def test_what_holds_without_petsc_holds_with_it():
    assert with_petsc(2, "tests/mpi_checks.py").count("rank passed") == 2


def test_a_petsc_for_another_mpi_is_not_loaded():
    assert with_petsc(2, "tests/petsc_checks.py", "another_mpi", is_its_mpi=False).count("rank passed") == 2


def test_petsc_is_started_only_when_needed_and_by_all_ranks():
    assert with_petsc(3, "tests/petsc_checks.py", "late_start").count("rank passed") == 3


def test_the_products_do_not_grow_with_the_ranks():
    counts = {
        ranks: json.loads(
            with_petsc(ranks, "tests/petsc_checks.py", "study", path=[shared("study")]).split("\n")[0]
        )
        for ranks in (2, 4, 8)
    }
    for name, products in counts[2].items():
        assert max(counts[4][name], counts[8][name]) <= 1.5 * products, counts


def test_bratu_takes_as_many_evaluations_on_four_ranks_as_on_one():
    alone, spread = (int(with_petsc(ranks, "tests/petsc_checks.py", "bratu").split()[0]) for ranks in (1, 4))
    assert abs(spread - alone) <= alone / 5


def test_the_recipe_in_the_docs(tmp_path):
    code = (PROJECT / "docs/ranks.md").read_text().split("```python petsc\n")[1].split("```")[0]
    (tmp_path / "recipe.py").write_text(code)
    assert "BoomerAMG" in with_petsc(2, str(tmp_path / "recipe.py"))

"""Every example in the docstrings, the README, the docs and examples/ runs."""

import doctest
import inspect
import re
import subprocess
import sys

import pytest

import aaa_array

from .backends import PROJECT, load, need

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
BLOCKS = {
    f"{page.name}-{number}": code
    for page in PAGES
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
}


@pytest.mark.parametrize("name", sorted(set(aaa_array.__all__) - {"ConvergenceError", "Result", "Status"}))
def test_docstring(name):
    if name == "implicit":
        load("torch")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(getattr(aaa_array, name)), {}, name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("code", BLOCKS.values(), ids=BLOCKS)
def test_code_block(code, tmp_path, monkeypatch):
    assert "assert " in code
    for library in ("torch", "jax", "cupy"):
        if f"import {library}" in code:
            load(library)
    monkeypatch.chdir(tmp_path)
    if "mpi4py" in code:  # in a process of its own, since MPI changes the one that it starts in
        need("mpi4py")
        subprocess.run([sys.executable, "-c", code], check=True, cwd=PROJECT)
    else:
        exec(code, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_the_reference_lists_every_public_name():
    page = (PROJECT / "docs" / "reference.md").read_text()
    modules = aaa_array, aaa_array.methods, aaa_array.gallery, aaa_array.batch, aaa_array.implicit
    for name in (name for module in modules for name in module.__all__):
        assert re.search(rf"\b{name}\b", page), name


@pytest.mark.parametrize(
    ("script", "package"),
    [("finite_elements", "skfem"), ("hartree_fock", "pyscf"), ("equilibrium_layer", "torch")],
)
def test_client(script, package):
    need(package)
    done = subprocess.run(
        [sys.executable, "-m", f"examples.{script}"], cwd=PROJECT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr

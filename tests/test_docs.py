"""Every example in the docstrings, the README, the docs and examples/ runs."""

import doctest
import inspect
import operator
import re
import subprocess
import sys

import pytest

import aaa_array
from benchmarks.report import code_blocks

from .backends import PROJECT, load, need

TUTORIAL = PROJECT / "docs" / "tutorial.md"
PAGES = [PROJECT / "README.md", *sorted(set((PROJECT / "docs").glob("*.md")) - {TUTORIAL})]
BLOCKS = {f"{page.name}-{number}": code for page in PAGES for number, code in enumerate(code_blocks(page))}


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


@pytest.mark.parametrize("extra", [None, "cupy", "matplotlib"])
def test_tutorial(extra, tmp_path, monkeypatch):
    """Its blocks build on each other. One that needs an extra package builds on the first alone."""
    monkeypatch.chdir(tmp_path)
    first, *rest = code_blocks(TUTORIAL)
    if extra:
        load(extra)
        rest = [code for code in rest if f"import {extra}" in code]
    else:
        rest = [code for code in rest if not re.search("import (cupy|matplotlib)", code)]
    assert rest
    assert all("assert " in code for code in rest)
    exec("\n".join([first, *rest]), {})


def test_the_reference_shows_every_public_name():
    markers = re.findall(r"<!-- docstrings: (.*) -->", (PROJECT / "docs" / "reference.md").read_text())
    assert sorted(" ".join(markers).split()) == sorted(aaa_array.__all__)


@pytest.mark.parametrize(
    "name", ["root", "solve", "aaa", "inverse", "preconditioner", "Accelerator", "batch.root"]
)
def test_each_option_has_one_entry_in_its_docstring(name):
    entry = operator.attrgetter(name)(aaa_array)
    section = re.search(r"Parameters\n-+\n(.*?)\n\n\w+\n---", inspect.getdoc(entry), re.DOTALL)[1]
    heads = re.findall(r"^\**(\w[\w, ]*?)(?: : .*)?$", section, re.MULTILINE)
    assert sorted(", ".join(heads).split(", ")) == sorted(inspect.signature(entry).parameters)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {aaa_array.__version__}\n" in (PROJECT / "CITATION.cff").read_text()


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

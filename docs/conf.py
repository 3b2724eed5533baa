"""Sphinx's settings for `make docs`. The pages stay plain Markdown, and the site's parts are added here."""

import inspect
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import aaa_array

project, release = "aaa_array", aaa_array.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
root_doc, include_patterns = "README", ["README.md", "CONTRIBUTING.md", "docs/*.md"]
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3
default_role, autodoc_typehints, autodoc_member_order = "py:obj", "none", "bysource"
numpydoc_show_class_members, toc_object_entries_show_parents = False, "hide"
html_theme, html_title, html_math_renderer = "furo", f"{project} {release}", "mathml"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_copy_source = smartquotes = False


def _directive(name: str) -> str:
    thing = getattr(aaa_array, name)
    if inspect.ismodule(thing):
        return f".. automodule:: aaa_array.{name}\n   :members:"
    if inspect.isclass(thing):
        return f".. autoclass:: aaa_array.{name}\n   :members:\n   :exclude-members: keys"
    return f".. autofunction:: aaa_array.{name}"


def _docstrings(marker: re.Match[str]) -> str:
    return "```{eval-rst}\n" + "\n\n".join(map(_directive, marker[1].split())) + "\n```"


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    """Put the docstrings in place of their markers, and make the README's table of pages the sidebar."""
    source[0] = re.sub(r"<!-- docstrings: (.*) -->", _docstrings, source[0])
    if page == root_doc:
        listed = re.findall(r"^\| \[(.*?)\]\((.*?)\.md\) \|", source[0], re.MULTILINE)
        entries = "\n".join(f"{title} <{target}>" for title, target in listed)
        source[0] += f"\n```{{toctree}}\n:hidden:\n\n{entries}\n```\n"


def _mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so a formula needs no script and no network."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="formula">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def _add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_mathml, None), (_mathml, None))
    app.connect("source-read", _complete)
    app.connect("build-finished", _add_index)

"""The manual as a site: `sphinx-build -c docs . build/site`. The README is its first page."""

import re
from pathlib import Path

import jaxcr

project, release, copyright = "jaxcr", jaxcr.__version__, "The jaxcr developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "docs/*.md"]
myst_heading_anchors = 3
autodoc_member_order, autodoc_typehints = "bysource", "none"
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False
default_role = "literal"
html_theme, html_title = "furo", f"jaxcr {release}"


def _as_a_site(app, name: str, source: list[str]) -> None:
    """The README's table of pages becomes the contents. A link to a folder becomes plain text."""
    text = source[0].replace("[notebooks](notebooks)", "notebooks")
    if name == root_doc:
        pages = re.findall(r"^\| \[([^\]]*)\]\((docs/[\w-]+)\.md\)", text, re.MULTILINE)
        entries = "".join(f"{title} <{page}>\n" for title, page in pages)
        text += f"\n```{{toctree}}\n:hidden:\n\n{entries}```\n"
    source[0] = text


def _with_an_index(app, error: Exception | None) -> None:
    if error is None:
        (Path(app.outdir) / "index.html").write_bytes(
            (Path(app.outdir) / "README.html").read_bytes()
        )


def setup(app) -> None:
    app.connect("source-read", _as_a_site)
    app.connect("build-finished", _with_an_index)

"""The site: ``sphinx-build -W docs <folder>``, with the extra ``docs``. It needs no network."""

import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import mgbo_hash
import mgbo_hash.plotting

DOCS = Path(__file__).parent
MODULES = mgbo_hash, mgbo_hash.metrics, mgbo_hash.optimize, mgbo_hash.plotting

project, release, copyright = "mgbo_hash", mgbo_hash.__version__, "the mgbo_hash contributors"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
html_theme, html_title = "pydata_sphinx_theme", f"mgbo_hash {release}"
html_theme_options = {"navbar_align": "left", "header_links_before_dropdown": 6}
html_sidebars = {"generated/README": []}
default_role, myst_heading_anchors, nb_execution_mode = "py:obj", 3, "off"
autodoc_typehints, numpydoc_show_class_members = "none", False
html_math_renderer, toc_object_entries_show_parents = "mathml", "hide"
templates_path = ["_templates"]


def generate(app: Any) -> None:
    """Copy in the pages that live outside docs/, and list the public names."""
    folder = DOCS / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path in [
        DOCS.parent / "README.md",
        DOCS.parent / "CHANGELOG.md",
        *DOCS.parent.glob("notebooks/*.ipynb"),
    ]:
        text = re.sub(r"\]\((\.\./)?docs/", "](../", path.read_text("utf-8"))
        text = text.replace("](notebooks/", "](").replace(
            "[BSD 3-Clause licence](LICENSE)", "BSD 3-Clause licence"
        )
        (folder / path.name).write_text(text, "utf-8")
    lines = [
        "API\n===\n\nThese names are the public interface: programs written against them keep "
        "working.\n"
    ]
    for module in MODULES:
        names = [name for name in module.__all__ if callable(getattr(module, name))]
        lines += [f"{module.__name__}\n{'-' * 20}\n\n.. currentmodule:: {module.__name__}\n"]
        lines += [
            ".. autosummary::\n   :toctree:\n   :nosignatures:\n",
            *(f"   {name}" for name in names),
            "",
        ]
    (folder / "api.rst").write_text("\n".join(lines), "utf-8")


def relink(app: Any, name: str, source: list[str]) -> None:
    """Point the links that serve the repository at those copies."""
    source[0] = re.sub(r"\]\(\.\./(notebooks/|(?=README|CHANGELOG))", "](/generated/", source[0])
    if name == "benchmarks":  # A toctree would show as code in the repository.
        pages = re.findall(r"\]\((benchmarks/\w+|speed|baselines)\.md\)", source[0])
        source[0] += "\n".join(["\n```{toctree}\n:hidden:", *dict.fromkeys(pages), "```"])


def escape(app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """To reST, a fitted attribute in a shape, such as ``n_iter_``, would be a link."""
    pattern = re.compile(r"(?<=[( ])(n_\w+)_(?=[,) ]|$)")
    lines[:] = [line if ">>>" in line else pattern.sub(r"\1\\_", line) for line in lines]


def write_formula(writer: Any, node: nodes.Element) -> None:
    """As MathML, which a browser shows with no script from the network."""
    writer.body.append(tex2mathml(node.astext(), isinstance(node, nodes.math_block)))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("config-inited", lambda app, config: generate(app))
    app.connect("source-read", relink)
    app.connect("autodoc-process-docstring", escape, priority=900)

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
GENERATED = DOCS / "generated"
MODULES = [mgbo_hash, mgbo_hash.metrics, mgbo_hash.optimize, mgbo_hash.plotting]
# The top of the site's navigation. Each of the first three lists the pages that it links to.
SECTIONS = ["guide", "method", "benchmarks", "generated/api"]

project = "mgbo_hash"
release = mgbo_hash.__version__
copyright = "the mgbo_hash contributors"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
templates_path = ["_templates"]
default_role = "py:obj"
toc_object_entries_show_parents = "hide"

autodoc_typehints = "none"
numpydoc_show_class_members = False
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"

html_theme = "pydata_sphinx_theme"
html_title = f"mgbo_hash {release}"
html_theme_options = {"navbar_align": "left"}
html_sidebars = {"index": []}
html_math_renderer = "mathml"


def generate(app: Any, config: Any) -> None:
    """Copy in the pages that live outside docs/, and list the public names."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    GENERATED.mkdir()
    for path in [DOCS.parent / "CHANGELOG.md", *DOCS.parent.glob("notebooks/*.ipynb")]:
        text = re.sub(r"\]\((\.\./)?docs/", "](../", path.read_text("utf-8"))
        (GENERATED / path.name).write_text(text, "utf-8")
    (GENERATED / "api.rst").write_text(api_page(), "utf-8")


def api_page() -> str:
    """A table of each module's public names, from which autosummary makes their pages."""
    lines = ["API", "===", "", "Programs that use these names keep working in later releases.", ""]
    for module in MODULES:
        lines += [module.__name__, "-" * len(module.__name__), ""]
        lines += [f".. currentmodule:: {module.__name__}", ""]
        lines += [".. autosummary::", "   :toctree:", "   :nosignatures:", ""]
        lines += [f"   {name}" for name in module.__all__ if callable(getattr(module, name))]
        lines += [""]
    return "\n".join(lines)


def adapt_page(app: Any, name: str, source: list[str]) -> None:
    """Point links at the copied pages, and add the toctrees, which the repository leaves out."""
    text = re.sub(r"\]\(\.\./(notebooks/|(?=CHANGELOG))", "](generated/", source[0])
    if name == "index":
        text += toctree(SECTIONS)
    elif name == "guide":
        for section in text.split("\n## ")[1:]:
            text += toctree(linked_pages(section), caption=section.partition("\n")[0])
    elif name in SECTIONS:
        text += toctree([page for page in linked_pages(text) if page.startswith(f"{name}/")])
    source[0] = text


def linked_pages(text: str) -> list[str]:
    """The pages that a text links to, each once."""
    return list(dict.fromkeys(re.findall(r"\]\(([\w/]+)\.(?:md|ipynb)\)", text)))


def toctree(pages: list[str], caption: str | None = None) -> str:
    """A list of pages for the navigation alone; nothing if there are none."""
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""]) if pages else ""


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
    app.connect("config-inited", generate)
    app.connect("source-read", adapt_page)
    app.connect("autodoc-process-docstring", escape, priority=900)

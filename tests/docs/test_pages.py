"""The form of the pages: their blocks, tables and links."""

import re

import pytest

from tests.docs.pages import PAGES, ROOT, blocks

NOTEBOOKS = [f"notebooks/{path.name}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]


def anchors(path):
    text = re.sub(r"^```.*?^```", "", path.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_no_block_escapes_the_tests():
    """Shell blocks stand only in the README, and `.ci/run` runs those."""
    for page, text in PAGES.items():
        languages = [language for language, _ in blocks(text)]
        assert text.count("```") == 2 * len(languages), page
        assert set(languages) <= {"python", "pycon", "sh" if page == "README.md" else "python"}
    commands = [code.strip() for language, code in blocks(PAGES["README.md"]) if language == "sh"]
    patterns = re.findall(r"readme '(.*)'", (ROOT / ".ci" / "run").read_text("utf-8"))
    for pattern, command in zip(patterns, commands, strict=True):
        assert re.search(pattern, command)


def test_examples_fit_in_80_columns():
    for page, text in PAGES.items():
        examples = "".join(code for language, code in blocks(text) if language != "sh")
        assert [line for line in examples.splitlines() if len(line) > 80] == [], page


def test_every_table_has_been_filled_in():
    for page, text in PAGES.items():
        for title, table in re.findall(r"^<!-- (.*?) -->\n(.*?)<!-- end -->", text, re.M | re.S):
            assert table.count("\n") > 2, f"{page} lacks the table {title!r}"


def test_pages_are_short():
    assert [page for page, text in PAGES.items() if text.count("\n") > 220] == []


@pytest.mark.parametrize("path", [*PAGES, *NOTEBOOKS])
def test_links_lead_somewhere(path):
    source = ROOT / path
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", source.read_text("utf-8")):
        linked = source.parent / target if target else source
        assert linked.exists(), f"no {target}"
        assert not anchor or anchor in anchors(linked), f"no {target}#{anchor}"


def test_every_figure_is_shown():
    text = "".join(PAGES.values())
    figures = [path.name for path in (ROOT / "docs/figures").iterdir()]
    assert [name for name in figures if f"figures/{name})" not in text] == []

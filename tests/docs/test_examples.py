"""Every example in the README and the manual prints what it shows, and every notebook runs."""

import re

import pytest

from tests.docs.pages import PAGES, ROOT, blocks, run_in_process

pytestmark = pytest.mark.slow

# The page on stores has tests of its own, one for each store.
WITH_EXAMPLES = [page for page, text in PAGES.items() if blocks(text) and page != "docs/stores.md"]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples_print_what_they_show(page, tmp_path):
    if page.endswith("recommendation.md"):
        pytest.importorskip("implicit", reason="ALS needs the extra 'dev'")
    result = run_in_process(PAGES[page], tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr
    drawn = set(re.findall(r'savefig\("(.*?)"', PAGES[page]))
    assert drawn == {path.name for path in tmp_path.glob("*.png")}
    assert all(f"(figures/{name})" in PAGES[page] for name in drawn)


@pytest.mark.parametrize(
    ("shown", "passes"), [("MAP 0.52", True), ("MAP 0.60", False), ("P@10 0.50", False)]
)
def test_only_a_small_difference_in_a_score_is_let_through(shown, passes, tmp_path):
    result = run_in_process(f'```pycon\n>>> print("MAP 0.50")\n{shown}\n```\n', tmp_path)
    assert (result.returncode == 0) == passes


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_are_saved_with_their_figures(path):
    def n_figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    nbclient = pytest.importorskip("nbclient", reason="the notebooks need the extra 'dev'")
    nbformat = pytest.importorskip("nbformat", reason="the notebooks need the extra 'dev'")
    if path.stem == "embeddings":
        pytest.importorskip("onnxruntime", reason="its model needs the extra 'embed'")
    notebook = nbformat.read(path, as_version=4)
    saved = n_figures(notebook)
    assert n_figures(nbclient.NotebookClient(notebook, timeout=300).execute()) == saved > 0

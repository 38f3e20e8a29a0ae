"""Every example in the README and the docs runs, and so does every notebook."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    str(page.relative_to(ROOT)): page.read_text("utf-8")
    for page in [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
    if page.parent.name != "generated"
}
# The heading of each store's recipe, and the modules that it needs.
STORES = {
    "PostgreSQL with pgvector": ["psycopg"],
    "SQLite with sqlite-vec": ["apsw", "sqlite_vec"],
    "usearch": ["usearch"],
    "faiss": ["faiss"],
}
SHARED, *RECIPES = re.split(
    rf"^### (?:{'|'.join(STORES)})$", PAGES["docs/using-codes.md"], flags=re.M
)
# Each recipe runs again on these: ten codes that are each held by thousands of rows.
REPEATED = """
```python
from mgbo_hash import SupervisedDiscreteHashing

hasher = SupervisedDiscreteHashing(64, n_anchors=100, random_state=0).fit(X, y)
X = np.tile(X, (20, 1))
database, queries = pack_codes(hasher.transform(X)), pack_codes(hasher.transform(X_query))
assert len(np.unique(database, axis=0)) < len(X) / 50
```
"""


def blocks(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(text, folder):
    """The blocks of a page run in order as one script, and their asserts are the checks."""
    (folder / "example.py").write_text("\n".join(blocks(text)), "utf-8")
    result = subprocess.run(
        [sys.executable, "example.py"], cwd=folder, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if blocks(text)])
def test_examples_run(page, tmp_path):
    run(SHARED if page == "docs/using-codes.md" else PAGES[page], tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if blocks(text, "pycon")])
def test_examples_print_what_they_show(page, tmp_path):
    (tmp_path / "example.txt").write_text("\n".join(blocks(PAGES[page], "pycon")), "utf-8")
    command = [sys.executable, "-m", "doctest", "-o", "ELLIPSIS", "example.txt"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def pg_config(folder):
    return Path(subprocess.check_output(["pg_config", f"--{folder}dir"], text=True).strip())


@pytest.fixture
def postgres(monkeypatch):
    """A server of the test's own, which listens only on a socket in its temporary folder."""
    if (
        not shutil.which("pg_config")
        or not (pg_config("share") / "extension/vector.control").exists()
    ):
        pytest.skip("needs a PostgreSQL with pgvector, and its pg_config first on the PATH")
    programs, user = pg_config("bin"), "nobody" if os.geteuid() == 0 else None  # It refuses root.
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        place = {"user": user, "cwd": folder}
        subprocess.run(
            [programs / "initdb", "--no-sync", "-U", "postgres", folder], check=True, **place
        )
        start = [programs / "postgres", "-D", folder, "-k", folder, "-p", "5432", "-h", ""]
        with subprocess.Popen(start, **place) as server:
            try:
                url = f"host={folder} port=5432 user=postgres"
                while subprocess.run([programs / "pg_isready", "-q", "-d", url]).returncode:
                    assert server.poll() is None, "PostgreSQL did not start"
                    time.sleep(0.05)
                monkeypatch.setenv("DATABASE_URL", url)
                yield
            finally:
                server.send_signal(signal.SIGINT)


@pytest.mark.slow
@pytest.mark.parametrize(("store", "recipe"), list(zip(STORES, RECIPES, strict=True)), ids=STORES)
def test_each_recipe_runs_against_its_real_store(store, recipe, tmp_path, request):
    for module in STORES[store]:
        pytest.importorskip(module, reason=f"{store} needs the extra 'stores'")
    if store.startswith("PostgreSQL"):
        request.getfixturevalue("postgres")
    start, _, rest = SHARED.partition("## Our two forms")
    script = (
        rest.partition("## Re-ranking")[0] + re.search("(?s)## Repeated codes.*?\n## ", rest)[0]
    )
    run(start + script + recipe + REPEATED + script + recipe, tmp_path)


def test_no_block_escapes_the_tests():
    """Shell blocks stand only in the README, and `.ci/run` runs those."""
    for page, text in PAGES.items():
        assert text.count("```") == 2 * len(
            blocks(text) + blocks(text, "pycon") + blocks(text, "sh") * (page == "README.md")
        )
    main, tests = (block.strip() for block in blocks(PAGES["README.md"], "sh"))
    script = (ROOT / ".ci" / "run").read_text("utf-8")
    for pattern, command in zip(re.findall(r"readme '(.*)'", script), (main, tests), strict=True):
        assert re.search(pattern, command)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_are_saved_with_their_figures(path):
    def n_figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    nbclient, nbformat = (
        pytest.importorskip(module, reason="the notebooks need the extra 'dev'")
        for module in ("nbclient", "nbformat")
    )
    if path.stem == "embeddings":
        pytest.importorskip("onnxruntime", reason="its model needs the extra 'embed'")
    notebook = nbformat.read(path, as_version=4)
    saved = n_figures(notebook)
    assert n_figures(nbclient.NotebookClient(notebook, timeout=300).execute()) == saved > 0


def test_every_table_has_been_filled_in():
    for page, text in PAGES.items():
        for title, table in re.findall(r"^<!-- (.*?) -->\n(.*?)<!-- end -->", text, re.M | re.S):
            assert table.count("\n") > 2, f"{page} lacks the table {title!r}"


def test_pages_are_short_and_their_links_lead_somewhere():
    for page, text in PAGES.items():
        assert text.count("\n") <= 220, page
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            path = (ROOT / page).parent / target if target else ROOT / page
            assert path.exists(), f"{page} links to {target}"
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M) if anchor else []
            names = {re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings}
            assert not anchor or anchor in names, f"{page} links to {target}#{anchor}"

"""Each recipe for a vector store runs against the real store, and finds the nearest codes."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.docs.pages import PAGES, run_in_process

# The heading of each store's recipe, and the modules that it needs.
STORES = {
    "PostgreSQL with pgvector": ["psycopg"],
    "SQLite with sqlite-vec": ["apsw", "sqlite_vec"],
    "usearch": ["usearch"],
    "faiss": ["faiss"],
}
HEADINGS = [
    "## Store each code once",
    *(f"### {store}" for store in STORES),
    "## Using the result",
]
ENCODING, GROUPING, *RECIPES, USING = re.split("|".join(HEADINGS), PAGES["docs/stores.md"])

# So few rows would otherwise be scanned.
USE_THE_INDEX = """
```python
db.execute("SET enable_seqscan = off")
```
"""
COMPARE_WITH_EXACT_SEARCH = """
```python
from mgbo_hash import hamming_distances

for code in database[:20, None]:
    ids, distances = np.array(search(code), dtype=int).T
    exact = hamming_distances(code, distinct)[0]
    assert np.array_equal(distances, exact[ids])
    assert np.mean(distances == np.sort(exact)[:50]) >= 0.9
```
"""
# A few codes that are each held by thousands of rows.
REPEATED_CODES = """
```python
from mgbo_hash import SupervisedDiscreteHashing

hasher = SupervisedDiscreteHashing(64, n_anchors=100, random_state=0).fit(X, y)
database = pack_codes(hasher.transform(np.tile(X, (20, 1))))
assert len(np.unique(database, axis=0)) < len(database) / 50
```
"""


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
        recipe += USE_THE_INDEX
    search = GROUPING + recipe + COMPARE_WITH_EXACT_SEARCH
    result = run_in_process(ENCODING + search + USING + REPEATED_CODES + search, tmp_path)
    assert result.returncode == 0, result.stdout + result.stderr

"""The recipe for a small service agrees with a plain dictionary."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.metrics.pairwise import cosine_distances

from tests.docs.pages import PAGES, blocks


@pytest.fixture
def catalog(digits):
    names = {}
    _, recipe = blocks(PAGES["docs/recipes/service.md"])[0]
    exec(recipe, names)
    return names["Catalog"](digits[0][::2])


def test_searches_beside_writers_find_each_id_once(catalog, digits):
    X = digits[0]

    def work(row):
        catalog.put(f"item-{row % 20}", "all", X[row])
        if row % 30 == 0:
            catalog.compact()
        found = catalog.search(X[row], "all", k=20)
        assert f"item-{row % 20}" in found
        assert len(set(found)) == len(found)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(200)))


def test_random_writes_and_searches_agree_with_brute_force(catalog, digits):
    X = digits[0]
    items = {}
    rng = np.random.default_rng(0)
    for step, row in enumerate(rng.permutation(len(X))[:200]):
        item_id = f"item-{rng.integers(40)}"
        category = rng.choice(["common", "rare"], p=[0.9, 0.1])
        if rng.random() < 0.2:
            catalog.delete(item_id)
            items.pop(item_id, None)
        else:
            catalog.put(item_id, category, X[row])
            items[item_id] = category, row
        if step % 90 == 89:
            catalog.compact()
            assert catalog.index.n_samples_fit_ == len(items)

        distances = cosine_distances(X[:1], X)[0]
        wanted = {name: distances[own] for name, (kind, own) in items.items() if kind == category}
        assert catalog.search(X[0], category) == sorted(wanted, key=wanted.get)[:5]

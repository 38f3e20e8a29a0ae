"""The recipe for a small service agrees with a plain dictionary."""

import numpy as np
from sklearn.metrics.pairwise import cosine_distances

from tests.docs.pages import PAGES, blocks


def test_random_writes_and_searches_agree_with_brute_force(digits):
    names = {}
    _, recipe = blocks(PAGES["docs/recipes/service.md"])[0]
    exec(recipe, names)
    X = digits[0]
    catalog = names["Catalog"](X[::2])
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
            catalog = catalog.compacted()
            assert catalog.index.n_samples_fit_ == len(items)

        distances = cosine_distances(X[:1], X)[0]
        wanted = {name: distances[own] for name, (kind, own) in items.items() if kind == category}
        assert catalog.search(X[0], category) == sorted(wanted, key=wanted.get)[:5]

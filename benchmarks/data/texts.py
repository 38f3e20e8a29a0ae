"""Collections of text."""

import ast
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import sklearn
from sklearn.feature_extraction.text import TfidfVectorizer


def docstrings() -> tuple[Any, np.ndarray]:
    """Real text with no download: TF-IDF of scipy's and scikit-learn's docstrings.

    The label is the subpackage. The corpus changes a little with the installed versions.
    """
    label_of = {}
    for package in (scipy, sklearn):
        root = Path(package.__file__).parent
        for path in sorted(root.glob("[a-z]*/**/*.py")):
            if "tests" in path.parts:
                continue
            for node in ast.walk(ast.parse(path.read_bytes())):
                if isinstance(node, ast.FunctionDef | ast.ClassDef):
                    # Examples import the subpackage, which would give the label away.
                    text = (ast.get_docstring(node) or "").split("Examples\n")[0]
                    if len(text.split()) >= 15:
                        label_of[text] = f"{root.name}.{path.relative_to(root).parts[0]}"
    sizes = Counter(label_of.values())
    texts = [text for text, label in label_of.items() if sizes[label] >= 30]
    X = TfidfVectorizer(sublinear_tf=True, dtype=np.float32).fit_transform(texts)
    return X, np.array([label_of[text] for text in texts])

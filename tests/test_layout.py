"""The rules of the layout in docs/contributing.md."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# In each package, a part may import only the parts before it.
ORDERS = {
    "mgbo_hash": ("_support optimize features codes metrics hashers neighbors storage plotting"),
    "mgbo_hash.features": (
        "exact rows least_squares nearest sampling reading links scaling frame reduction landmarks"
    ),
    "benchmarks": "data harness baselines experiments",
}
# A model pickles itself as a record, which knows all models.
EXCEPTIONS = {
    "fitted.py": {"mgbo_hash.storage.record.to_record", "mgbo_hash.storage.record.restore"}
}


def imported_names(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "A relative import would escape these rules."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def backward_imports(package, part, source):
    order = ORDERS[package].split()
    allowed = order[: order.index(part) + 1]
    inside = (name for name in imported_names(source) if f"{name}.".startswith(f"{package}."))
    return [name for name in inside if name[len(package) + 1 :].split(".")[0] not in allowed]


@pytest.mark.parametrize("package", ORDERS)
def test_imports_run_one_way(package):
    folder = ROOT / package.replace(".", "/")
    for path in folder.rglob("*.py"):
        part = path.relative_to(folder).parts[0].removesuffix(".py")
        if not part.startswith("__"):
            found = backward_imports(package, part, path.read_text("utf-8"))
            assert set(found) <= EXCEPTIONS.get(path.name, set()), path


@pytest.mark.parametrize(
    "line",
    [
        "from mgbo_hash import SpectralHashing",
        "import mgbo_hash",
        "import mgbo_hash.hashers.graph",
    ],
)
def test_a_backward_import_is_noticed(line):
    assert backward_imports("mgbo_hash", "features", f"def late():\n    {line}")

"""Tables from an experiment's rows, and their places in the docs."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

DOCS = Path(__file__).parents[2] / "docs"


def with_spread(column: str, digits: int = 3) -> str:
    """The template of a column's mean and standard deviation."""
    return f"{{{column}:.{digits}f}} ± {{{column}_sd:.{digits}f}}"


def pivot(frame: pd.DataFrame, index: Any, columns: Any, template: str) -> pd.DataFrame:
    """A table whose cells fill a template from the mean of their rows, in order of appearance.

    For a column ``x``, a template may also name ``x_sd``: its standard deviation over those rows.
    """
    index, columns = ([keys] if isinstance(keys, str) else list(keys) for keys in (index, columns))
    groups = frame.groupby(index + columns, sort=False)
    spreads = groups.std(numeric_only=True).add_suffix("_sd")
    means = groups.mean(numeric_only=True).join(spreads).reset_index()
    cells: dict[str, dict[str, str]] = {}
    for row in means.to_dict("records"):
        across, down = (", ".join(str(row[key]) for key in keys) for keys in (columns, index))
        cells.setdefault(down, {})[across] = (
            template.format(**row).replace(" ± nan", "").replace("nan", "-")
        )
    table = pd.DataFrame(list(cells.values()), index=list(cells)).fillna("")
    return table.rename_axis(f"{', '.join(index)} \\ {', '.join(columns)}")


def listing(frame: pd.DataFrame, index: Any, templates: dict[str, str]) -> pd.DataFrame:
    """A table with a column for each template."""
    columns = [
        pivot(frame.assign(title=title), index, "title", cell) for title, cell in templates.items()
    ]
    return pd.concat(columns, axis=1).rename_axis(
        index if isinstance(index, str) else ", ".join(index)
    )


def markdown(table: pd.DataFrame) -> str:
    """A table as Markdown."""
    table = table.reset_index()
    lines = [table.columns, ["---"] + ["--:"] * (table.shape[1] - 1), *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def replace_in_docs(title: str, text: str) -> None:
    """Put a table between each ``<!-- title -->`` and the ``<!-- end -->`` after it."""
    pattern = re.compile(rf"(<!-- {re.escape(title)} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in [*DOCS.rglob("*.md"), DOCS.parent / "README.md"]:
        old = page.read_text("utf-8")
        new = pattern.sub(lambda match: f"{match[1]}{text}\n{match[2]}", old)
        if new != old:
            page.write_text(new, "utf-8")

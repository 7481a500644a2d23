"""Tables as text. Whatever a user wrote stays text in each format."""

import html
import math
import os
import re
from numbers import Number
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from .._storage.files import atomic_write

_HEADINGS = {"success_rate": "success", "ert": "ERT", "std": "deviation", "mean_rank": "mean rank"}
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
_LATEX |= {sign: "\\" + sign for sign in "&%$#_{}"}


def cells(table: pd.DataFrame) -> tuple[list[str], list[list[str]], list[bool]]:
    """The headings, the rows as short text, and which columns are numbers."""

    def show(column: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value)
        if math.isnan(value):
            return "-"
        return format(value, {"success_rate": ".0%", "ert": ",.0f"}.get(column, ".4g"))

    rows = [
        [show(*pair) for pair in zip(table.columns, row, strict=True)]
        for row in table.itertuples(index=False)
    ]
    numeric = [pd.api.types.is_numeric_dtype(kind) for kind in table.dtypes]
    return [_HEADINGS.get(name, name) for name in table.columns], rows, numeric


def to_markdown(table: pd.DataFrame) -> str:
    """Format a table as Markdown.

    Args:
        table: a table from `summarize` or `compare`.

    Returns:
        The text of the table.

    Examples:
        >>> import pandas as pd
        >>> print(jaxeda.sweep.to_markdown(pd.DataFrame({"median": [0.123456]})), end="")
        | median |
        | --: |
        | 0.1235 |
    """
    headings, rows, numeric = cells(table)

    def line(texts: list[str]) -> str:
        return (
            "| "
            + " | ".join(re.sub(r"([\\`*_\[\]<>|&$~!])", r"\\\1", text) for text in texts)
            + " |\n"
        )

    return (
        line(headings)
        + line(["--:" if number else "---" for number in numeric])
        + "".join(map(line, rows))
    )


def to_latex(table: pd.DataFrame) -> str:
    """Format a table as a LaTeX `tabular` for the booktabs package.

    Args:
        table: a table from `summarize` or `compare`.

    Returns:
        The text of the table.

    Examples:
        >>> import pandas as pd
        >>> "toprule" in jaxeda.sweep.to_latex(pd.DataFrame({"median": [0.123456]}))
        True
    """
    headings, rows, numeric = cells(table)

    def line(texts: list[str]) -> str:
        return (
            " & ".join("".join(_LATEX.get(sign, sign) for sign in text) for text in texts)
            + " \\\\\n"
        )

    columns, body = "".join("r" if number else "l" for number in numeric), "".join(map(line, rows))
    head = f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{line(headings)}\\midrule\n"
    return f"{head}{body}\\bottomrule\n\\end{{tabular}}\n"


def to_html(table: pd.DataFrame) -> str:
    headings, rows, numeric = cells(table)

    def line(tag: str, texts: list[str]) -> str:
        styles = (' class="number"' * number for number in numeric)
        return (
            "<tr>"
            + "".join(
                f"<{tag}{style}>{html.escape(text)}</{tag}>"
                for text, style in zip(texts, styles, strict=True)
            )
            + "</tr>\n"
        )

    body = "".join(line("td", row) for row in rows)
    return f'<div class="wide"><table>\n{line("th", headings)}{body}</table></div>'


def to_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table as CSV. Text that a spreadsheet would take for a formula gets an apostrophe.

    That holds for the headings too. An array in a cell is written whole, as a list.

    Args:
        table: any table, such as that of `read`.
        path: the file to write.

    Examples:
        >>> import pandas as pd
        >>> jaxeda.sweep.to_csv(pd.DataFrame({"label": ["=best"]}), "rows.csv")
        >>> pd.read_csv("rows.csv")["label"].tolist()
        ["'=best"]
    """
    written = table.copy(deep=False)
    for place, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            written.isetitem(place, table.iloc[:, place].map(_as_cell))
    with atomic_write(Path(path)) as file:
        written.rename(columns=_as_cell).to_csv(file, index=False, encoding="utf-8-sig")


def _as_cell(value: object) -> Any:
    """An array is written whole and with every digit, as a list."""
    if isinstance(value, np.ndarray | jax.Array | list | tuple | dict):
        return str(_with_lists(value))
    is_formula = not isinstance(value, Number) and str(value).lstrip().startswith(tuple("=+-@"))
    return f"'{value}" if is_formula else value


def _with_lists(value: object) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _with_lists(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_with_lists, value))
    return value

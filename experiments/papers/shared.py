"""Types and helpers that the papers' modules share."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..common import pyplot

Tables = dict[str, pd.DataFrame]
Specs = dict[str, dict[str, Any]]
# The Markdown to add to the page, and whether each of the paper's claims holds.
Findings = tuple[list[str], dict[str, bool]]


def problem(label: str, name: Any, lower: float, upper: float, **more: Any) -> dict[str, Any]:
    return {"label": label, "name": name, "lower": lower, "upper": upper, **more}


def method(label: str, name: str, population_size: int, **options: Any) -> dict[str, Any]:
    return {"label": label, "name": name, "population_size": population_size, **options}


def panels(rows: int, columns: int, width: float = 3.4, height: float = 2.9, **shared: Any) -> Any:
    size = width * columns, height * rows
    return pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained", **shared
    )


def saved(figure: Any, folder: Path, name: str, caption: str) -> str:
    """Save the figure, and return the Markdown that shows it."""
    figure.savefig(folder / f"{name}.png", dpi=90)
    pyplot().close(figure)
    return f"### {caption}\n\n![{caption}]({name}.png)"

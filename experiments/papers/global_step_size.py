"""The experiments of Pošík (2008), which find the admissible constant step sizes."""

import json
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from rich.progress import track

import jaxeda
from jaxeda.kernels import isotropic

from ..common import markdown_table
from .shared import Findings, Specs, Tables, panels, saved

_RATIOS = np.array([0.1, 0.3, 0.5, 0.7, 0.9], np.float32)
_KINDS = isotropic.DISTRIBUTIONS


def sweeps(quick: bool) -> Specs:
    """The paper solves no problem, so this sweep tests its conclusion with our rule for k."""
    far = {"name": "sphere", "lower": -np.inf, "upper": np.inf, "x0": 1000, "scale": 1}
    settings = {"runs": 10, "dims": 10 if quick else [2, 10, 50], "max_evals": 1e6}
    return {
        "Far start": settings
        | {"problems": [far], "algorithms": [{"name": "step_size", "distribution": _KINDS}]}
    }


def _bounds(folder: Path, dims: tuple[int, ...], quick: bool) -> dict[str, np.ndarray]:
    """Return k_min and k_max for each distribution, as an array of shape (dims, 2, ratios).

    Each bisection is saved when it finishes, so an interrupted experiment resumes.
    """
    path = folder / "bounds.json"
    found = json.loads(path.read_text()) if path.exists() else {}
    for kind, dim in track([(kind, dim) for kind in _KINDS for dim in dims], "k_min and k_max"):
        if f"{kind} {dim}" not in found:
            sizes: dict[str, Any] = {"runs": 2, "generations": 30} if quick else {}
            found[f"{kind} {dim}"] = np.array(
                jaxeda.step_size_bounds(dim, _RATIOS, kind, **sizes)
            ).tolist()
            path.with_suffix(".new").write_text(json.dumps(found))
            path.with_suffix(".new").replace(path)
    return {kind: np.array([found[f"{kind} {dim}"] for dim in dims]) for kind in _KINDS}


def _default_k(kind: str, dim: int) -> np.ndarray:
    ratios = jnp.asarray(_RATIOS)
    return np.asarray(
        isotropic.default_step_size(kind, dim, ratios, isotropic.norm_quantile(kind, dim, ratios))
    )


def findings(tables: Tables, folder: Path, quick: bool) -> Findings:
    dims = (1, 10) if quick else (1, 2, 5, 10, 20, 50)
    bounds = _bounds(folder, dims, quick)
    gaussian, normal, cauchy = (
        bounds[kind][:, 1] / bounds[kind][:, 0] for kind in _KINDS
    )  # k_max / k_min
    high, usual = np.array(dims) > 5, _RATIOS < 0.8
    claims = {
        "For Gaussian steps in 1-D, some k is admissible at every tau": (gaussian[0] > 1).all(),
        "For Gaussian steps above 5-D, no k is admissible at any tau": (gaussian[high] < 1).all(),
        "For isotropic Gaussian steps, some k is admissible in every D, "
        "except at the highest tau": (normal[:, usual] > 1).all(),
        "For isotropic Cauchy steps, the same holds with a wider interval": (
            cauchy[:, usual] > normal[:, usual]
        ).all(),
        "For isotropic steps, k_max / k_min hardly depends on D (within 25% from 5-D on)": all(
            np.allclose(ratio[np.array(dims) >= 5][:, usual], ratio[-1, usual], rtol=0.25)
            for ratio in (normal, cauchy)
        ),
        "For Gaussian steps in 10-D at tau 0.3, k = 4 is within 15% of k_max and below k_min": bool(
            bounds["gaussian"][dims.index(10), 0, 1] > 4
            and abs(bounds["gaussian"][dims.index(10), 1, 1] - 4) < 0.6
        ),
    }
    defaults = {kind: np.array([_default_k(kind, dim) for dim in dims]) for kind in _KINDS}
    lines = (
        [
            kind,
            *(
                f"{low:.2f} / {k:.2f} / {top:.2f}"
                for (low, top), k in zip(bounds[kind][:, :, 1], defaults[kind][:, 1], strict=True)
            ),
        ]
        for kind in _KINDS
    )
    inside = {
        kind: (bounds[kind][:, 0] <= defaults[kind]) & (defaults[kind] < bounds[kind][:, 1])
        for kind in _KINDS
    }
    tally = ", ".join(
        f"{kind} {inside[kind].sum()} of {np.sum(bounds[kind][:, 0] < bounds[kind][:, 1])}"
        for kind in _KINDS
    )
    far = jaxeda.sweep.summarize(tables["Far start"])[["dim", "algorithm", "success_rate", "ert"]]
    notes = [
        "### k_min / default k / k_max at tau 0.3",
        markdown_table(["D", *map(str, dims)], lines),
        "Of the combinations of D and tau that have an admissible interval, "
        f"the default k lies inside it in this many: {tally}.",
        "### Sphere to 1e-8 with the default k, from 1000 standard deviations away per coordinate",
        jaxeda.sweep.to_markdown(far).strip(),
    ]
    return [*notes, _plot_bounds(bounds, dims, folder), _plot_norms(folder)], claims


def _plot_bounds(bounds: dict[str, np.ndarray], dims: tuple[int, ...], folder: Path) -> str:
    figure, axes = panels(1, 3, 3.8, 3.4)
    for ax, kind in zip(axes.flat, _KINDS, strict=True):
        ax.fill_between(
            dims,
            bounds[kind][:, 1].min(axis=1),
            bounds[kind][:, 1].max(axis=1),
            color="0.75",
            label="k_max, all tau",
        )
        for ratio, curve in zip(_RATIOS, bounds[kind][:, 0].T, strict=True):
            ax.plot(dims, curve, marker=".", label=f"k_min, tau {ratio:.1f}")
        ax.set(title=kind, xlabel="D", xscale="log", yscale="log")
    axes[0, 0].legend(fontsize="x-small")
    return saved(figure, folder, "bounds", "Figures 4 and 5: k_min and k_max")


def _plot_norms(folder: Path) -> str:
    figure, axes = panels(3, 6, 2, 1.7)
    for (row, kind), (column, dim) in (
        (a, b) for a in enumerate(_KINDS) for b in enumerate((1, 2, 10))
    ):
        drawn = isotropic.sample(
            jnp.array([0, dim], jnp.uint32), kind, dim, 100_000, np.dtype("float32")
        )
        steps = np.asarray(drawn / isotropic.norm_quantile(kind, dim, jnp.float32(0.5)))
        norms = np.linalg.norm(steps, axis=0)
        for shift, kept, limit in (0, norms < np.inf, 4), (3, norms < 1, 1.2):
            ax, bins = axes[row, column + shift], np.linspace(-limit, limit, 49)
            for values, style in (steps[0, kept], "stepfilled"), (norms[kept], "step"):
                ax.hist(values, bins, weights=np.full(len(values), 1 / len(values)), histtype=style)
            ax.set(yticks=[], title=f"{dim}-D{', selected' * bool(shift)}" * (row == 0))
        axes[row, 0].set_ylabel(kind.replace("_", "\n"))
    return saved(
        figure,
        folder,
        "norms",
        "Figures 2 and 3: first coordinates (filled) and norms (line) of the steps at tau 0.5",
    )

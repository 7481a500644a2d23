"""The nonlinear regressions of NIST's Statistical Reference Datasets, read from their files."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .task import Task


def _models(xp: Any) -> dict[str, Callable[..., Any]]:
    """By name, in NumPy or in `jax.numpy`."""
    cos, exp, pi, sin = xp.cos, xp.exp, xp.pi, xp.sin

    def rational(degree: int) -> Callable[..., Any]:
        return lambda b, x: xp.polyval(b[degree::-1], x) / (1 + x * xp.polyval(b[:degree:-1], x))

    def seasons(b: Any, x: Any) -> Any:
        waves = zip((12, b[3], b[6]), b[1::3], b[2::3], strict=True)
        return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)

    def peaks(b: Any, x: Any) -> Any:
        first, second = (b[i] * exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))
        return b[0] * exp(-b[1] * x) + first + second

    families: dict[str, Callable[..., Any]] = {
        "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
        "BoxBOD Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
        "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
        "DanWood": lambda b, x: b[0] * x ** b[1],
        "ENSO": seasons,
        "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        "Gauss1 Gauss2 Gauss3": peaks,
        "Hahn1 Thurber": rational(3),
        "Kirby2": rational(2),
        "Lanczos1 Lanczos2 Lanczos3": lambda b, x: b[::2] @ exp(-xp.outer(b[1::2], x)),
        "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
        "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
        "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
        "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
        "Nelson": lambda b, time, heat: b[0] - b[1] * time * exp(-b[2] * heat),
        "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
        "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
        "Roszman1": lambda b, x: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / pi,
    }
    return {name: model for names, model in families.items() for name in names.split()}


MODELS = dict(sorted(_models(np).items()))


class Dataset(NamedTuple):
    name: str
    starts: np.ndarray  # (2, D)
    certified: np.ndarray
    deviations: np.ndarray
    least: float  # The sum of squares.
    y: np.ndarray
    predictors: list[np.ndarray]

    @classmethod
    def read(cls, folder: Path, name: str) -> "Dataset":
        text = (folder / f"{name}.dat").read_text()
        table = np.array(re.findall(r"^\s*b\d+\s*=" + r"\s*(\S+)" * 4, text, re.M), float).T
        least = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
        y, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:], unpack=True)
        y = np.log(y) if name == "Nelson" else y
        own = cls(name, table[:2], table[2], table[3], least, y, predictors)
        if not np.isclose(own.squares(own.certified), least, rtol=1e-6, atol=1e-18):
            raise ValueError(f"{name}.dat: its certified parameters do not give its sum of squares")
        return own

    def residuals(self, b: Any, xp: Any = np) -> Any:
        model = MODELS[self.name] if xp is np else _models(xp)[self.name]
        with np.errstate(all="ignore"):
            return model(b, *self.predictors) - self.y

    def squares(self, b: np.ndarray) -> float:
        residuals = self.residuals(b)
        with np.errstate(all="ignore"):
            return residuals @ residuals


def regression(folder: Path, name: str, instance: int, per_variable: int = 10_000) -> Task:
    """Instances 1 and 2 have NIST's starts. Later ones move those at random, by about a fifth."""
    data = Dataset.read(folder, name)
    x0 = data.starts[(instance - 1) % 2]
    if instance > 2:
        x0 = x0 * np.exp(0.2 * np.random.default_rng(instance).normal(size=len(x0)))
    goal = data.least * (1 + 1e-6) + 1e-18
    return Task(data.squares, lambda _, value: float(value <= goal), per_variable * len(x0), x0=x0)

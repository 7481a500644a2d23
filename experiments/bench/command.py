"""`python -m experiments bench`."""

import enum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

import jaxeda

from . import default, start, steps, uneven
from .objectives import TASKS
from .ours import VARIANTS
from .real import real
from .scaling import scaling
from .standard import standard


class Part(enum.StrEnum):
    standard = enum.auto()
    real = enum.auto()
    scaling = enum.auto()
    uneven = enum.auto()
    start = enum.auto()
    steps = enum.auto()
    first = enum.auto()


def bench(
    part: Annotated[Part, Argument()] = Part.standard,
    only: Annotated[
        str | None, Option(help="Algorithms to time, or workloads of `real`, with commas.")
    ] = None,
    runs: Annotated[int, Option(min=1, help="Runs of the standard and uneven parts.")] = 1024,
    many_runs: Annotated[
        int, Option(min=0, help="Runs of the memory check; 0 skips it.")
    ] = 100_000,
    peers: Annotated[bool, Option(help="Whether the standard part times the peers.")] = True,
    timeout: Annotated[float, Option(help="Seconds for one contender in one setting.")] = 60,
    out: Annotated[Path, Option(help="The folder for figures and plots.")] = Path("results"),
    beside: Annotated[
        Path | None,
        Option(help="Another checkout, for `first`.", exists=True, file_okay=False),
    ] = None,
) -> None:
    """Time workloads, scaling, uneven batches or a cold start, or count steps."""
    known = list(TASKS if part is Part.real else dict.fromkeys([*jaxeda.ALGORITHMS, *VARIANTS]))
    names = known if only is None else [name.strip().lower() for name in only.split(",")]
    if unknown := set(names) - set(known):
        raise BadParameter(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    out.mkdir(parents=True, exist_ok=True)
    if part is Part.standard:
        print(standard(names, runs, many_runs, peers, timeout, out))
    elif part is Part.real:
        print(real(names, timeout, out))
    elif part is Part.scaling:
        print(scaling(names, timeout, out))
    elif part is Part.start:
        print(start.table(names, timeout))
    elif part is Part.first:
        print(default.first_answers(beside))
    elif part is Part.steps:
        print(steps.table(names))
    else:
        print(uneven.table(names if only else ["umdac", "emna", "cmaes"], runs))

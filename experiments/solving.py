"""`python -m experiments solving`."""

import math
import os
from pathlib import Path
from typing import Annotated

from typer import BadParameter, Option

from .common import cores, require
from .device.command import device
from .device.fits import FITS
from .device.solving import DEFAULT, FITTED, tasks


def solving(
    only: Annotated[list[str] | None, Option(help=f"Of {', '.join(FITS)}. Repeatable.")] = None,
    out: Annotated[Path, Option(help="The folder for device.jsonl.")] = Path("results"),
) -> None:
    """Time jaxeda and its peers until they have solved batches of fits, on a whole CPU."""
    require("bench", "evosax", "optimistix")
    if unknown := set(only or ()) - set(FITS):
        raise BadParameter(f"unknown name {unknown.pop()!r}; choose from {', '.join(FITS)}")
    os.environ.update(JAX_PLATFORMS="cpu", JAX_NUM_CPU_DEVICES=str(cores()))
    # Without spare threads, the peers' batches for LAPACK can hang once every core has a device.
    os.environ["PJRT_NPROC"] = str(4 * cores())
    names = ["/".join(task.name) for task in tasks() if task.row in (only or FITS)]
    # Starts side by side gain nothing on a CPU.
    device(
        [name for name in names if name.endswith((DEFAULT, FITTED, " x 01"))],
        minutes=math.inf,
        out=out,
    )

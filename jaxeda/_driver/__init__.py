"""The driver. A call goes from `make_job` through `run_job` to its result.

- A run is one independent search, and a job is all the runs of a call.
- Each device has a queue of runs, and a tile of slots that it steps together under `vmap`.
- A turn is one batch for each slot: ask, evaluate and tell. It serves one phase, which is one of
  the algorithm's kinds of batch. A stage is a group of phases that share a compiled loop.
- A `Runner` takes the turns: `CompiledRunner` for a long job, `ShortRunner` for a short one, and
  `HostRunner` for an objective that Python evaluates.

Sweeps use the names below, and nothing else of it.
"""

from . import stored_values
from .arguments import make_job
from .call import Call
from .job import Job
from .limits import default_budget
from .progress import progress_bar
from .run import run_job
from .sizing import PartSize, part_size
from .tile_memory import confirmed_part

__all__ = [
    "Call",
    "Job",
    "PartSize",
    "confirmed_part",
    "default_budget",
    "make_job",
    "part_size",
    "progress_bar",
    "run_job",
    "stored_values",
]

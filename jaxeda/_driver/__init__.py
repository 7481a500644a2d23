"""The driver. A call goes from `make_job` through `run_job` to its result.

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

__all__ = [
    "Call",
    "Job",
    "PartSize",
    "default_budget",
    "make_job",
    "part_size",
    "progress_bar",
    "run_job",
    "stored_values",
]

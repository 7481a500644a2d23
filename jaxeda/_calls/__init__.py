"""The entry points. A `Call` goes through `make_job` and `run_job` to its result.

Here the user's keywords are checked, and become an algorithm, trackers and limits for the driver.
Sweeps use the names below, and nothing else of these packages.
"""

from .._checkpoints import stored_values
from .._driver.job import Job
from .._driver.parts import PartSize, confirmed_part, part_size
from .arguments import make_job
from .call import Call
from .limits import default_budget
from .progress import progress_bar
from .run import run_job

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

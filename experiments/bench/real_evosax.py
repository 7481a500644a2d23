"""evosax on a realistic objective."""

from .measure import Call, Setting, Workload
from .objectives import TASKS
from .with_evosax import evosax_call


def prepare(name: str, workload: Workload, setting: Setting) -> Call:
    task = TASKS[name]
    strategy = "Sep_CMA_ES" if task.algorithm == "separable" else "CMA_ES"
    return evosax_call(strategy, task.make(task.dim), workload, setting)

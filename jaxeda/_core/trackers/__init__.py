"""The trackers that the library itself uses."""

from .convergence import ConvergenceTracker
from .front import FrontTracker
from .gradients import GradientCounter
from .hits import HitsTracker
from .noise import RecentTracker, RepeatsTracker

__all__ = [
    "ConvergenceTracker",
    "FrontTracker",
    "GradientCounter",
    "HitsTracker",
    "RecentTracker",
    "RepeatsTracker",
]

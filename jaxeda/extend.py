"""What you need to write an algorithm of your own."""

from ._contract import check_algorithm
from ._core.algorithm import Algorithm
from ._core.front import Front
from ._core.state import Feedback
from ._core.wrapper import Wrapper
from ._domain.domain import Domain

__all__ = ["Algorithm", "Domain", "Feedback", "Front", "Wrapper", "check_algorithm"]

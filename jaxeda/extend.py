"""What you need to write an algorithm of your own."""

from ._contract import check_algorithm
from ._core.algorithm import Algorithm
from ._core.combinator import Combinator, Wrapper
from ._core.front import Front
from ._core.phase import Phase
from ._core.state import Feedback
from ._domain.domain import Domain

__all__ = [
    "Algorithm",
    "Combinator",
    "Domain",
    "Feedback",
    "Front",
    "Phase",
    "Wrapper",
    "check_algorithm",
]

"""The count of the evaluations that also took a gradient."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from ..state import Feedback, State
from ..tracker import Step, Tracker


class GradientCounter(Tracker):
    name: ClassVar[str] = "njev"
    needs_whole_batches: ClassVar[bool] = True  # A batch with gradients has a single point.

    def init(self, state: State) -> Array:
        return jnp.zeros_like(state.nfev)

    def update(self, own: Array, step: Step) -> tuple[Array, Feedback]:
        if step.evaluated.gradients is None:
            return own, step.feedback
        return own + step.after.nfev - step.before.nfev, step.feedback

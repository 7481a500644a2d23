"""Strategies that estimate a gradient from pairs of opposite samples around one mean.

They keep no samples. A large generation is proposed in several batches, and each batch's deviates
are drawn again from its key once all ranks are known.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._backend.platforms import float_limits, serial_or_parallel
from ..._backend.reductions import barrier_on_cpu, pinned_on_accelerator
from ..._base import checks
from ..._base.struct import Number, NumberOrSchedule, checked
from ..._core.algorithm import Algorithm
from ..._core.phase import Phase
from ..._core.protocol import Summary
from ..._core.state import Feedback
from ..._domain.domain import Domain
from ..._objective.optimizer import checked_optimizer, parameter_shapes
from ..._objective.schedule import at_generation, number_or_schedule
from ...kernels import linalg, random
from ...kernels.feasibility import frontier
from ...kernels.selection import centred_ranks
from ._cmaes import first_point_and_step, longest_step

_LARGEST_WHOLE, _USUAL_BATCH = 2**24, 2**23  # Coordinates in a generation, and in a part of one.
_GUESSED_STD, _COLD_STD = 0.1, 0.3  # As fractions of `domain.scale`.
_ADAM_STEP = 0.3  # Standard deviations.
_LAST_SIZE = {False: 1e-4, True: 0.2}  # Of the default steps, without noise and with it.
_TRAIL_RATE, _TRAVELLING = 0.01, 0.25  # Noise alone leaves a trail of about 0.07.
_BOOST_RATE, _STDS_TRAVELLED = 0.03, 10


class Search(NamedTuple):
    key: Array
    age: Array
    mean: Array
    std: Array
    optimizer: Any
    cost: Array  # (n,): those of the generation so far.
    batches: Array  # So far.
    trail: Array  # The recent mean step of each variable, as a share of the default's full one.
    log_boost: Array  # By which travelling has kept each size above its default.


class Gradients(NamedTuple):
    """Sums over the generation's standard normal deviates z, with their utilities u."""

    mean: Array  # Of u z.
    std: Array  # Of u (z^2 - 1).


class Mirrored(Algorithm[Search], kw_only=True):
    optimizer: Any = None
    std: NumberOrSchedule | None = checked(number_or_schedule, 0, above=True, default=None)
    weight_decay: NumberOrSchedule = checked(number_or_schedule, 0, default=0.0)
    batch_size: int | None = checked(checks.integer, 2, default=None, static=True)
    budget: Number | None = checked(checks.counter, default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.batch_size and self.batch_size % 2:
            raise ValueError(
                f"batch_size must be even, since points come in pairs; got {self.batch_size}"
            )
        self._set(optimizer=checked_optimizer(self.optimizer))

    @abc.abstractmethod
    def _next_std(self, domain: Domain, search: Search, gradient: Array) -> Array: ...

    def _utilities(self, merits: Array) -> Array:
        """`merits` are ranks, from -1/2 for the worst point to 1/2 for the best."""
        return merits / len(merits)

    def _default_step(self, domain: Domain, search: Search, slope: Array) -> tuple[Array, Any]:
        """`slope` points downhill, and is in standard deviations like the step."""
        import optax

        step, state = optax.scale_by_adam().update(slope, search.optimizer)
        return _ADAM_STEP * step, state

    def _first_optimizer_state(self, mean: Array) -> Any:
        import optax

        return optax.scale_by_adam().init(mean)

    def default_population(self, dim: int) -> int:
        return 32 if dim <= 10 else 64 if dim <= 100 else 128

    def validate(self, domain: Domain) -> None:
        super().validate(domain)
        try:
            if self.optimizer is not None:
                self.optimizer.traced(parameter_shapes(domain))
        except (TypeError, AttributeError) as error:
            raise TypeError(
                f"{type(self).__name__} gives an optimizer a gradient, the parameters and a value. "
                "That is too little for optax.lbfgs, other line searches and optax.lookahead, and "
                f"this one failed: {error}"
            ) from error

    def for_call(self, budget: Number, noisy: bool) -> Self:
        return self.replace(budget=budget if self.budget is None else self.budget)

    def start(self, key: Array, domain: Domain) -> Search:
        mean, zero = first_point_and_step(key, domain, 1)[0], jnp.int32(0)
        share = _GUESSED_STD if domain.is_scale_guessed else 1 if domain.warm else _COLD_STD
        std = domain.from_prior("first_std", share * domain.scale)
        std = std if self.std is None else self._given_std(domain, zero)
        with _lenient():
            state = (
                self._first_optimizer_state(mean)
                if self.optimizer is None
                else self.optimizer.built().init(domain.split(mean))
            )
        cost = jnp.zeros(self.population(domain.dim), domain.dtype)
        return Search(key, zero, mean, std, state, cost, zero, 0 * mean, 0 * mean)

    def batch_plan(self, domain: Domain) -> Sequence[Phase]:
        n, width = self.population(domain.dim), self._width(domain)
        if width >= n:
            return (Phase(n, is_mirrored=True),)
        part = functools.partial(Phase, is_design=True, is_mirrored=True)
        return part(width, ends_generation=False), part(n % width or width)

    def phase(self, domain: Domain, search: Search) -> Array:
        is_last = (search.batches == self._batches(domain) - 1) & (self._batches(domain) > 1)
        return is_last.astype(jnp.int32)

    def fewest_evaluations(self, domain: Domain) -> int:
        return self.population(domain.dim)

    def propose(self, key: Array, domain: Domain, search: Search, phase: int = 0) -> Array:
        z = self._in_pairs(domain, search)
        points = search.mean[:, None] + search.std[:, None] * z
        return domain.repair(key, points[:, : self.batch_plan(domain)[phase].width], "clip")

    def update(self, key: Array, domain: Domain, search: Search, feedback: Feedback) -> Search:
        cost = feedback.cost
        if self._batches(domain) > 1:
            first = search.batches * self._width(domain)
            cost = lax.dynamic_update_slice_in_dim(search.cost, cost, first, 0)
        if not self.batch_plan(domain)[feedback.phase].ends_generation:
            return search._replace(cost=cost, batches=search.batches + 1)

        # Equal values share a rank, so that a plateau moves nothing.
        cost = jnp.minimum(cost, float_limits(cost.dtype).max)
        utilities = self._utilities(centred_ranks(cost))
        if domain.warm:  # x0 has taken the place of the first point.
            utilities = jnp.where((jnp.arange(len(cost)) < 2) & (search.age == 0), 0, utilities)
        if feedback.foreign is not None and self._batches(domain) == 1:
            gradients = self._from_told(domain, search, feedback, utilities)
        else:
            gradients = self._from_keys(domain, search, utilities)

        mean, state = self._stepped(domain, search, gradients.mean, _mean_of_finite(cost))
        largest, search = float_limits(domain.dtype).max / 16, search._replace(age=search.age + 1)
        widest = jnp.minimum(domain.width, largest**0.5)
        std = self._next_std(domain, search, gradients.std)
        mean = domain.confine(key, mean[:, None], "clip")[:, 0]
        if self._decays():
            std, search = self._boosted(domain, search, mean, std)
        search = search._replace(key=key, mean=mean, std=jnp.minimum(std, widest), optimizer=state)
        return search._replace(batches=0 * search.batches) if self._batches(domain) > 1 else search

    def _decays(self) -> bool:
        """Whether the size of the steps falls by default, over the budget."""
        return False

    def _boosted(
        self, domain: Domain, search: Search, mean: Array, std: Array
    ) -> tuple[Array, Search]:
        """A variable that still travels keeps its size, and far from its start it speeds up."""
        step = jnp.where(search.std > 0, (mean - search.mean) / (_ADAM_STEP * search.std), 0)
        trail = search.trail + _TRAIL_RATE * (jnp.clip(step, -1, 1) - search.trail)
        is_far = jnp.abs(mean - domain.start) > _STDS_TRAVELLED * search.std
        growth = _BOOST_RATE * is_far.astype(std.dtype) - jnp.log(self._decay(domain, search.age))
        is_travelling = jnp.abs(trail) > _TRAVELLING
        change = jnp.where(is_travelling, growth, -jnp.minimum(search.log_boost, _BOOST_RATE))
        search = search._replace(trail=trail, log_boost=search.log_boost + change)
        return std * jnp.exp(change), search

    def _gradient(self, slope: Array, std: Array) -> Array:
        """For an optimizer, in the variables' own units."""
        return jnp.where(std > 0, -slope / std, 0)

    def summary(self, domain: Domain, search: Search) -> Summary:
        return {"mean": search.mean, "std": search.std}

    def _width(self, domain: Domain) -> int:
        n = self.population(domain.dim)
        usual = (
            n
            if n * domain.dim <= _LARGEST_WHOLE
            else 2 ** (_USUAL_BATCH // domain.dim).bit_length() // 2
        )
        return min(self.batch_size or max(usual, 2), n)

    def _batches(self, domain: Domain) -> int:
        return -(-self.population(domain.dim) // self._width(domain))

    def _deviates(self, domain: Domain, search: Search, batch: Array) -> Array:
        """(dim, pairs)."""
        pairs = jnp.arange(-(-self._width(domain) // 2))
        return self._columns(domain, search, batch, pairs)

    def _in_pairs(self, domain: Domain, search: Search) -> Array:
        """The current batch's deviates, each followed by its opposite. -> (dim, 2 pairs)."""

        def drawn_once() -> Array:
            z = self._deviates(domain, search, search.batches)
            return jnp.stack([z, -z], axis=-1).reshape(domain.dim, -1)

        def drawn_twice() -> Array:
            index = jnp.arange(-(-self._width(domain) // 2) * 2)
            z = self._columns(domain, search, search.batches, index >> 1)
            return jnp.where(index[None, :] & 1 == 0, z, -z)

        return serial_or_parallel(serial=drawn_once, parallel=drawn_twice)

    def _columns(self, domain: Domain, search: Search, batch: Array, pairs: Array) -> Array:
        """A CPU draws them along the longer axis, which fills its vectors."""
        key = search.key if self._batches(domain) == 1 else random.substream(search.key, batch)
        rows = jnp.arange(domain.dim)
        if domain.dim <= len(pairs):
            return random.as_normal(random.words_at(key, rows[:, None], pairs[None]), domain.dtype)
        words = random.words_at(key, rows[None, :], pairs[:, None])
        return barrier_on_cpu(random.as_normal(words, domain.dtype)).T

    def _from_keys(self, domain: Domain, search: Search, utilities: Array) -> Gradients:
        batches, pairs = self._batches(domain), -(-self._width(domain) // 2)
        padded = jnp.pad(utilities, (0, 2 * batches * pairs - len(utilities)))
        ahead, behind = jnp.moveaxis(pinned_on_accelerator(padded).reshape(batches, pairs, 2), 2, 0)

        def sums(batch: Array, ahead: Array, behind: Array) -> Gradients:
            return _sums(self._deviates(domain, search, batch), ahead - behind, ahead + behind)

        def add(total: Gradients, item: tuple[Array, Array, Array]) -> tuple[Gradients, None]:
            return jax.tree.map(jnp.add, total, sums(*item)), None

        if batches == 1:
            return sums(search.batches, ahead[0], behind[0])
        zero, items = jnp.zeros_like(search.mean), (lax.iota(jnp.int32, batches), ahead, behind)
        return lax.scan(add, Gradients(zero, zero), items)[0]

    def _from_told(
        self, domain: Domain, search: Search, feedback: Feedback, utilities: Array
    ) -> Gradients:
        """A point that was not proposed counts by its own step, cut to the length of a sample."""
        assert feedback.foreign is not None
        own = self._in_pairs(domain, search)[:, feedback.original]
        mean, std = search.mean[:, None], search.std[:, None]
        offsets = domain.turned(feedback.points, mean) - mean
        z = jnp.clip(jnp.where(std > 0, offsets / std, 0), -1e6, 1e6)
        z *= jnp.minimum(1, longest_step(domain.dim) / jnp.linalg.norm(z, axis=0, keepdims=True))
        return _sums(jnp.where(feedback.foreign[None, :], z, own), utilities, utilities)

    def _stepped(
        self, domain: Domain, search: Search, slope: Array, value: Array
    ) -> tuple[Array, Any]:
        mean, std = search.mean, search.std
        slope -= at_generation(self.weight_decay, search.age, domain.dtype) * mean * std
        with _lenient():
            if self.optimizer is None:
                step, state = self._default_step(domain, search, slope)
                step *= std
            else:
                gradient = domain.split(self._gradient(slope, std))
                steps, state = self.optimizer.built().update(
                    gradient, search.optimizer, domain.split(mean), value=value
                )
                step = jnp.concatenate([part.ravel() for part in jax.tree.leaves(steps)])
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), state, search.optimizer)
        return mean + jnp.where(jnp.isnan(step), 0, step).astype(domain.dtype), state

    def _given_std(self, domain: Domain, age: Array) -> Array:
        assert self.std is not None
        return jnp.where(domain.scale > 0, at_generation(self.std, age, domain.dtype), 0)

    def _decay(self, domain: Domain, age: Array) -> Array:
        """The factor from the last generation's default size to this one's."""
        if self.budget is None:
            return jnp.ones((), domain.dtype)
        share = self.population(domain.dim) / jnp.asarray(self.budget).astype(domain.dtype)
        now, before = (jnp.minimum(share * a.astype(domain.dtype), 1) for a in (age, age - 1))
        return _LAST_SIZE[domain.noisy] ** (now**2 - before**2)


def _mean_of_finite(cost: Array) -> Array:
    counts = cost < frontier(cost.dtype)
    return jnp.sum(jnp.where(counts, cost, 0)) / jnp.sum(counts.astype(cost.dtype)).clip(1)


def _sums(z: Array, for_mean: Array, for_std: Array) -> Gradients:
    return Gradients(linalg.matmul(z, for_mean), linalg.matmul(z * z - 1, for_std))


def _lenient() -> Any:
    """optax is written for JAX's usual promotion rules."""
    return jax.numpy_dtype_promotion("standard")

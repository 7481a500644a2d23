"""A space as the algorithms see it: one flat box of real coordinates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._backend.platforms import float_limits
from .._base import streams
from .._base.numeric import arrays_for
from .._base.struct import PerRun, PyTree, Struct, static
from ..kernels import bounds, discrete, orderings, random, sampling, subsets
from .blocks import Block, combinations, rows_of
from .held import Held
from .labels import Labels

BOUND_RULES = ("clip", "reflect", "redraw")
_MUTATIONS_PER_POINT = 0.3
_WIDEST_UNIT = 1e6  # As a multiple of a variable's size, or of 1.
_REAL = "real", "log"
_SUBSET_STREAM = 7


class Domain(Struct, eq=False):
    """The search space as algorithms and models see it: one flat box of real coordinates.

    A log-scaled variable is its logarithm here, and the whole number k is the interval from k - 0.5
    to k + 0.5. A permutation has a coordinate for each item, and lists the items in the order of
    their coordinates. A subset has a whole number for each member, and repeated ones move apart. A
    periodic variable has no bounds here, and is wound round its circle. So every point of the box
    is valid. The library makes the domain, and turns coordinates back into the user's points.

    The attributes below are public, and so are the methods `first_points`, `repair`, `rounded`,
    `active`, `to_levels`, `from_levels` and `without_permutations`. The other members are for the
    library alone, and may change.

    Attributes:
        dim: the number of coordinates, as a Python integer.
        dtype: float32 or float64, which points and real-valued state should have.
        lower: the (dim,) lower bounds, which may be infinite.
        upper: the (dim,) upper bounds, which may be infinite.
        start: the (dim,) mean of the initial distribution.
        scale: the (dim,) initial standard deviations, with 0 for a fixed variable.
        unit: `scale` with 1 in place of 0. Divide by it to remove the coordinates' units.
        discrete: (dim,) NumPy booleans that mark all variables but the real ones.
        categorical: (dim,) NumPy booleans that mark bits, categories and choices.
        periodic: (dim,) NumPy booleans. `Feedback.points` has these coordinates within half a turn
            of the batch's best point, so a model that is fitted to them is right across the seam.
        permutations: for each permutation, the slice of its coordinates.
        subsets: likewise for each subset.
        unordered_rows: the NumPy indices of all other coordinates.
        sizes: the (dim,) int32 number of values of each discrete variable, with 1 for the others.
        levels: the largest number of values that a table of probabilities must hold, as a Python
            integer. Integer variables count only under a discrete algorithm.
        inequalities: the number of rows that inequalities have in `Feedback.constraints`.
        equalities: the number of equalities there, each of which has two rows.
        objectives: the number of rows of `Feedback.objectives`, which is 0 outside `pareto`.
        is_scale_guessed: whether `x0` came without a `scale`. It is true only during `start`.
        is_costly: whether an evaluation takes much longer than the search does for it. That is
            assumed unless `minimize` has a small JAX objective without callbacks.
        has_gradients: whether a phase may take gradients. That needs `minimize`, real variables,
            and an objective that JAX can differentiate, without noise, callbacks or constraints.
        has_residuals: whether the descents of `Auto` get the residuals of `least_squares`.
        noisy: whether a point's value changes from call to call. Survivors should then be
            evaluated again.
        shares_key: whether each generation has one random key. Values can then be compared only
            within a generation.
        prior: None, except during the `start` of a warm start. Then it is the old model, with its
            `factor` and `probabilities` fitted to `start` and to the deviations in `first_std`.
            Those are `scale`, unless the algorithm restarts itself. `first_points` samples from it.

    Examples:
        >>> class Picky(jaxeda.UMDAc):
        ...     def validate(self, domain):
        ...         print(domain.lower.tolist(), domain.upper.tolist(), domain.discrete.tolist())
        >>> state = Picky().init(0, {"a": jaxeda.Box(0, 2), "b": jaxeda.Integer(1, 3)})
        [0.0, 0.5] [2.0, 3.5] [False, True]
    """

    lower: Array
    upper: Array
    start: Array
    scale: Array
    edges: Array  # (2, dim): the user's own bounds, which a decoded point must keep exactly.
    structure: Any = static()
    blocks: tuple[Block, ...] = static()
    warm: bool = static()  # Whether the search starts from a Gaussian rather than uniformly.
    levels: int = static()  # The most values of any variable that a discrete model must hold.
    held: Held | Labels | None = None  # What the user's points have beside the searched leaves.
    inequalities: int = static(default=0)
    equalities: int = static(default=0)
    objectives: int = static(default=0)
    is_scale_guessed: bool = static(default=False)
    workers: int = static(default=1)  # The evaluations of one run that can go on at once.
    is_costly: bool = static(default=True)
    has_gradients: bool = static(default=False)
    has_residuals: bool = static(default=False)
    noisy: bool = static(default=False)
    shares_key: bool = static(default=False)
    prior: dict[str, Array] | None = None

    @property
    def constraint_rows(self) -> int:
        return self.inequalities + 2 * self.equalities

    @property
    def dim(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def dtype(self) -> np.dtype:
        return (self.lower.values if isinstance(self.lower, PerRun) else self.lower).dtype

    @property
    def unit(self) -> Array:
        """A positive length for each coordinate, in which its units cancel."""
        return jnp.where(self.scale > 0, self.scale, 1)

    @property
    def periodic(self) -> np.ndarray:
        """(dim,) bool."""
        return np.concatenate([np.broadcast_to(b.periodic or False, b.size) for b in self.blocks])

    @property
    def is_conditional(self) -> bool:
        return any(block.conditions for block in self.blocks)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The bounds, with one turn for a periodic variable."""
        if not (marks := self.periodic).any():
            return self.lower, self.upper
        where = arrays_for(self.edges).where
        return where(marks, self.edges[0], self.lower), where(marks, self.edges[1], self.upper)

    @property
    def width(self) -> Array:
        low, high = self.ends
        return high - low

    def size_at(self, point: Array) -> Array:
        """`unit`, or less for a small variable without bounds. Squares in it stay in range."""
        is_small = (self.width == jnp.inf) & ~self.of_kind("log") & (point != 0)
        return jnp.where(is_small, jnp.minimum(jnp.abs(point), self.unit), self.unit)

    def describe(self) -> str:
        """Each variable's name, kind and shape."""
        named = jax.tree.leaves_with_path(
            jax.tree.unflatten(self.structure, range(len(self.blocks)))
        )
        return ", ".join(
            f"x{jax.tree_util.keystr(path)}: {self.blocks[i].describe()}" for path, i in named
        )

    def of_kind(self, *kinds: str) -> np.ndarray:
        """(dim,) bool."""
        sizes = [block.size for block in self.blocks]
        return np.repeat([block.kind in kinds for block in self.blocks], sizes)

    @property
    def discrete(self) -> np.ndarray:
        """(dim,) bool."""
        return ~self.of_kind(*_REAL)

    @property
    def categorical(self) -> np.ndarray:
        """(dim,) bool."""
        return self.of_kind("categorical")

    def blocks_of(self, *kinds: str) -> list[tuple[Block, slice]]:
        pairs = zip(self.blocks, self._rows(), strict=True)
        return [(block, rows) for block, rows in pairs if block.kind in kinds]

    @property
    def permutations(self) -> list[slice]:
        return [rows for _, rows in self.blocks_of("permutation")]

    @property
    def subsets(self) -> list[slice]:
        return [rows for _, rows in self.blocks_of("subset")]

    @property
    def unordered_rows(self) -> np.ndarray:
        """The indices of the coordinates that belong to no permutation or subset."""
        return np.flatnonzero(~self.of_kind("permutation", "subset"))

    @property
    def sizes(self) -> Array:
        """The number of values of each discrete variable. (dim,) int32."""
        return jnp.where(self.discrete, self.upper - self.lower, 1).astype(jnp.int32)

    def without_permutations(self) -> "Domain":
        """Leave out permutations and subsets, for an inner algorithm that searches the rest.

        Returns:
            The domain of the coordinates `unordered_rows`.
        """
        return part_of(self, *_REAL, "integer", "categorical")

    def fitted(self, width: int) -> int:
        """A default batch's width, raised to a multiple of the workers where that matters."""
        return width if width >= 16 * self.workers else -(-width // self.workers) * self.workers

    def point_count(self) -> float:
        """The number of different points, which is infinite with a real variable."""
        if not self.discrete.all() or self.dim > 1000:
            return math.inf
        numbers, values = self.held.repeats() if isinstance(self.held, Labels) else (1, 1)
        if self.is_conditional and numbers != values:
            return math.inf
        sizes = (np.asarray(self.upper) - np.asarray(self.lower)).astype(int).tolist()
        return combinations(self.blocks, sizes) // numbers * values

    def as_numbers(self, leaves: list[Any]) -> list[Any]:
        """The searched leaves, such that equal points have equal numbers."""
        return self.held.as_numbers(leaves) if isinstance(self.held, Labels) else leaves

    def from_numbers(self, numbers: list[Any]) -> list[Any]:
        return self.held.from_numbers(numbers) if isinstance(self.held, Labels) else numbers

    def rounded(self, points: Array) -> Array:
        """Round the discrete coordinates, so that equal points have equal coordinates.

        Args:
            points: a (dim, n) array of coordinates.

        Returns:
            The same points, with each item of a permutation at its place from 0, each subset
            sorted, periodic variables within their bounds, and unused ones at their centres.
        """
        points = self._in_one_form(points)
        integers = bounds.clip(jnp.round(points), *self.edges)
        rounded = jnp.where(self.discrete[:, None], integers, points)
        for rows in self.permutations:
            rounded = rounded.at[rows].set(orderings.places(points[rows]).astype(points.dtype))
        return rounded

    def active(self, points: Array) -> Array:
        """Find which variables each point uses. Those inside a `Choice` depend on its value.

        Args:
            points: a (dim, n) array of coordinates.

        Returns:
            A (dim, n) array of booleans.
        """
        levels, marks = bounds.clip(jnp.round(points), *self.edges), []
        for block in self.blocks:
            holds = jnp.ones((block.size, points.shape[1]), bool)
            for row, level in block.conditions:
                holds &= levels[row, None] == level
            marks.append(holds)
        return jnp.concatenate(marks)

    def _in_one_form(self, points: Array) -> Array:
        """Many coordinates may stand for one point of the user's."""
        low, high = (end[:, None] for end in self.ends)
        if self.periodic.any():
            points = self._wound(points)
        if self.is_conditional:
            points = jnp.where(self.active(points), points, (low + high) / 2)
        for block, rows in self.blocks_of("subset"):
            members = subsets.nearest(jnp.round(points[rows]).astype(jnp.int32), block.items)
            points = points.at[rows].set(members.astype(points.dtype))
        return points

    def _wound(self, points: Array) -> Array:
        """With each periodic coordinate within its bounds."""
        low, high = (end[:, None] for end in self.ends)
        wound = jnp.clip(self.turned(points, (low + high) / 2), low, high)
        stays = ((low <= points) & (points <= high)) | ~self.periodic[:, None]
        return jnp.where(stays, points, wound)

    def turned(self, points: Array, centres: Array) -> Array:
        """With each periodic coordinate within half a turn of its (dim, 1 or n) centre."""
        if not (marks := self.periodic[:, None]).any():
            return points
        period = jnp.where(marks, self.width[:, None], 1)
        return points - period * jnp.round(jnp.where(marks, points - centres, 0) / period)

    def to_levels(self, points: Array) -> Array:
        """Find which of its values each discrete variable has, and the place of each item.

        Args:
            points: a (dim, n) array of coordinates.

        Returns:
            A (dim, n) int32 array of indices, counted from 0.
        """
        levels = (self.rounded(points) - (self.lower + 0.5)[:, None]).astype(jnp.int32)
        return jnp.clip(levels, 0, self.sizes[:, None] - 1)

    def from_levels(self, levels: Array) -> Array:
        """Turn the indices of discrete values into coordinates. This undoes `to_levels`.

        Args:
            levels: a (dim, n) array of indices, counted from 0.

        Returns:
            A (dim, n) array of coordinates.
        """
        return (self.lower + 0.5)[:, None] + levels.astype(self.dtype)

    def _rows(self) -> list[slice]:
        return rows_of(self.blocks)

    def leaf_shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and dtype of each searched leaf of one point."""
        return [
            jax.ShapeDtypeStruct(shape, dtype or (self.dtype if kind in _REAL else np.int32))
            for kind, shape, dtype, *_ in self.blocks
        ]

    def point_of(self, leaves: list[Any], rows: tuple[int, ...] = ()) -> PyTree:
        """The user's pytree around the searched leaves, which have the leading axes `rows`."""
        if self.held is None:
            return jax.tree.unflatten(self.structure, leaves)
        return self.held.fill(leaves, rows)

    def leaves_of(self, x: PyTree, rows: int = 1) -> list[Any]:
        """The inverse of `point_of`, for points with so many leading axes."""
        if isinstance(self.held, Labels):
            return self.held.searched(x, rows)
        return self.structure.flatten_up_to(x) if self.held is None else self.held.searched(x)

    def decode(self, points: Array, axis: int = 0) -> PyTree:
        """(dim, n) points as a pytree of the searched leaves, with the n points along `axis`."""
        leaves, points = [], self._in_one_form(points)
        for (kind, shape, dtype, *_), rows in zip(self.blocks, self._rows(), strict=True):
            values = points[rows]
            if kind == "permutation":
                values = orderings.inverse(orderings.places(values))
            elif kind != "real":
                values = jnp.exp(values) if kind == "log" else jnp.round(values)
                values = bounds.clip(values, self.edges[0, rows], self.edges[1, rows])
                values = values if kind == "log" else values.astype(jnp.int32)
            values = values if dtype is None else values.astype(dtype)
            leaves.append(jnp.moveaxis(values.reshape(*shape, points.shape[1]), -1, axis))
        return jax.tree.unflatten(self.structure, leaves)

    def split(self, vector: Array) -> PyTree:
        """(..., dim) numbers, one for each coordinate, as a pytree like the searched leaves."""
        pairs = zip(self.blocks, self._rows(), strict=True)
        leaves = (vector[..., rows].reshape(vector.shape[:-1] + b.shape) for b, rows in pairs)
        return self.structure.unflatten(leaves)

    def slopes(self, points: Array, leaves: list[Array]) -> Array:
        """Gradients in the leaves of `decode(points, -1)`, as (dim, n) ones in the coordinates."""
        n, logs = points.shape[1], self.of_kind("log")[:, None]
        slopes = jnp.concatenate([leaf.reshape(-1, n).astype(self.dtype) for leaf in leaves])
        return jnp.where(logs, slopes * jnp.exp(points), slopes) if logs.any() else slopes

    def from_prior(self, name: str, usual: Array) -> Array:
        """That array of the old model during a warm start, and otherwise the usual one."""
        found = (self.prior or {}).get(name)
        return found if found is not None and found.shape == usual.shape else usual

    def decode_one(self, point: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], self.decode(point[:, None]))

    def decode_centre(self, mean: Array) -> PyTree:
        """A model's mean may lie outside the box."""
        return self.decode_one(jnp.clip(mean, self.lower, self.upper))

    def columns(self, leaves: list[Any]) -> Array:
        """Leaves with a leading axis of n points as (dim, n) values, still in the user's units."""
        pairs = zip(leaves, self.blocks, strict=True)
        parts = [jnp.reshape(a, (len(a), block.size)).T.astype(self.dtype) for a, block in pairs]
        if not self.is_conditional:
            return jnp.concatenate(parts)
        columns, unused = jnp.concatenate(parts), jnp.asarray(self.edges[0])
        for block, rows in self.blocks_of("permutation", "subset"):
            unused = unused.at[rows].set(jnp.arange(block.size, dtype=self.dtype))
        return jnp.where(self.active(columns), columns, unused[:, None])

    def encode(self, columns: Array) -> tuple[Array, Array]:
        """`columns` as points, and which of them lie in the space, up to rounding."""
        if self.periodic.any():
            columns = self._wound(columns)
        nearest = bounds.clip(columns, self.edges[0], self.edges[1])
        nearest = jnp.where(self.discrete[:, None], jnp.round(nearest), nearest)
        slack = np.where(self.discrete, 0, 2 * np.finfo(np.float32).eps).astype(self.dtype)
        inside = jnp.abs(columns - nearest) <= slack[:, None] * jnp.abs(nearest)
        for rows in self.permutations:
            order = orderings.places(nearest[rows])
            inside = inside.at[rows].min(order.astype(self.dtype) == nearest[rows])
            nearest = nearest.at[rows].set(orderings.inverse(order).astype(self.dtype))
        if (logs := self.of_kind("log")).any():
            nearest = jnp.where(
                logs[:, None], jnp.log(jnp.where(logs[:, None], nearest, 1)), nearest
            )
        for rows in self.subsets:
            gaps = jnp.diff(jnp.sort(nearest[rows], axis=0), axis=0)
            inside = inside.at[rows].min(jnp.all(gaps > 0, axis=0, keepdims=True))
        if self.subsets or self.is_conditional:
            nearest = self._in_one_form(nearest)
        return nearest, jnp.all(inside & jnp.isfinite(columns), axis=0)

    def first_points(self, key: Array, n: int) -> Array:
        """Sample an initial population.

        It is uniform in the box. If the user gave `x0` or `scale`, it is Gaussian, with the start
        itself in the first column.

        Args:
            key: a random key, as a uint32 array of shape (2,).
            n: the number of points.

        Returns:
            A (dim, n) array of points within the bounds.
        """
        if not self.warm:
            return self.uniform_points(key, n)
        prior, scale = self.prior or {}, self.from_prior("first_std", self.scale)
        if "probabilities" in prior:
            points = self.from_levels(discrete.sample_levels(key, prior["probabilities"], n))
        elif "factor" in prior:
            points = sampling.full_gaussian(key, self.start, prior["factor"], n)
            # No refit would leave the plane of a flat model, so widening also thickens it.
            growth = 0.2 * jnp.fmax(scale - self.from_prior("std", scale), 0)
            points += growth[:, None] * random.normal(
                random.substream(key, 0), points.shape, self.dtype
            )
        else:
            points = sampling.diagonal_gaussian(key, self.start, scale, n)
        return self.confine(key, points, "reflect").at[:, 0].set(self.start)

    def uniform_points(self, key: Array, n: int) -> Array:
        points = sampling.uniform_box(key, *self.ends, n)
        for block, rows in self.blocks_of("subset"):
            own_key = random.substream(random.substream(key, _SUBSET_STREAM), rows.start)
            members = subsets.uniform(
                random.uniform(own_key, (block.size, n), self.dtype), block.items
            )
            points = points.at[rows].set(members.astype(self.dtype))
        return points

    def confine(self, key: Array, points: Array, rule: str) -> Array:
        """Apply a bound rule. Points stay near enough to the start for squares to be finite."""
        if rule == "reflect":
            points = bounds.reflect(points, self.lower, self.upper)
        elif rule == "redraw":
            points = bounds.redraw(
                random.substream(key, streams.BOUND_REDRAW), points, self.lower, self.upper
            )
        largest = float(float_limits(self.dtype).max)
        reach = jnp.minimum(self.unit * largest**0.4, largest / 16)
        lower = jnp.maximum(self.lower, self.start - reach)
        return bounds.clip(points, lower, jnp.minimum(self.upper, self.start + reach))

    def repair(self, key: Array, points: Array, rule: str) -> Array:
        """Make the samples of a continuous model fit the space.

        A standard deviation well below one would freeze a discrete variable for good. So, with a
        small probability, an integer steps to a neighbour and a category is drawn again.

        Args:
            key: a random key, as a uint32 array of shape (2,).
            points: a (dim, n) array of samples.
            rule: "clip", "reflect" or "redraw", for the coordinates outside their bounds.

        Returns:
            A (dim, n) array of points within the bounds.
        """
        if self.discrete.any():
            chance, value = random.uniform(
                random.substream(key, streams.DISCRETE_MUTATION), (2, *points.shape), self.dtype
            )
            anywhere = self.lower[:, None] + value * self.sizes[:, None].astype(self.dtype)
            neighbour = points + jnp.where(value < 0.5, -1, 1).astype(self.dtype)
            moved = jnp.where(self.categorical[:, None], anywhere, neighbour)
            mutates = chance < _MUTATIONS_PER_POINT / int(self.discrete.sum())
            points = jnp.where(mutates & self.discrete[:, None], moved, points)
        return self.confine(key, points, rule)

    def spread(self, mean: Array, std: Array) -> Array:
        """The largest `std` as a fraction of `scale`. One too small to move a point counts as 0."""
        resolution = jnp.where(self.discrete, 0.05, jnp.abs(mean) * jnp.finfo(self.dtype).eps)
        # Bounds such as 1e20 stand for none, and say nothing of how closely to converge.
        own = jnp.minimum(std / (_WIDEST_UNIT * jnp.maximum(jnp.abs(mean), 1)), 1e-3)
        shares = jnp.maximum(std / self.unit, own)
        return jnp.max(jnp.where((std > resolution) & (self.scale > 0), shares, 0))


def part_of(domain: Domain, *kinds: str) -> Domain:
    """Give the domain of the variables of these kinds alone."""
    rows = np.flatnonzero(domain.of_kind(*kinds))
    names = "lower", "upper", "start", "scale", "edges"
    arrays = {name: getattr(domain, name)[..., rows] for name in names}
    blocks = tuple(block._replace(conditions=()) for block, _ in domain.blocks_of(*kinds))
    structure = jax.tree.structure([0] * len(blocks))
    return domain.replace(**arrays, blocks=blocks, structure=structure, held=None, prior=None)

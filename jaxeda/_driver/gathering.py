"""A batch of any width, evaluated in pieces of one width over as many turns as it needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.archive import Offer
from .._core.phase import widest
from .._objective.objective import Evaluated
from ..kernels.reductions import count, first_true
from .job import Job

_FEW_PIECES = 8  # Among so many, to select is quicker under `vmap` than to scatter.


class Gathering(NamedTuple):
    """Arrays have the pieces on their first axis, and a piece's points on their last."""

    points: Array
    waiting: Array  # The points that are wanted and not yet evaluated.
    seen: Array
    evaluated: Evaluated
    spent: Array  # The calls of the objective so far.
    complete: Array  # Whether the budget has allowed every point so far.

    @property
    def is_through(self) -> Array:
        return ~jnp.any(self.waiting)

    def begun(self, offer: Offer) -> "Gathering":
        """With a new batch, if the offer is complete."""
        is_new, width = offer.complete, self.waiting.shape[1]
        points, mask = in_pieces((offer.points, offer.mask), width, mode="constant")
        points = jnp.where(is_new, points, self.points[: len(points)])
        return self._replace(
            points=lax.dynamic_update_slice_in_dim(self.points, points, 0, 0),
            waiting=self.waiting | jnp.pad(mask, [(0, len(self.waiting) - len(mask)), (0, 0)]),
            seen=self.seen & ~is_new,
            spent=jnp.where(is_new, 0, self.spent),
            complete=self.complete | is_new,
        )

    def next_piece(self, filler: Array) -> tuple[Offer, Array]:
        """Also its first column in the batch. Spare columns hold `filler`, which must be valid."""
        points, mask = (_piece(part, self._cursor) for part in (self.points, self.waiting))
        points = jnp.where(mask[None, :], points, filler[:, None])
        return Offer(points, mask, self.complete), self._cursor * len(mask)

    def with_piece(self, piece: Offer, evaluated: Evaluated, left: Any) -> "Gathering":
        """Once the batch has spent the evaluations that were `left`, no other piece waits."""
        is_later = lax.broadcasted_iota(jnp.int32, self.waiting.shape, 0) > self._cursor
        spent = self.spent + count(evaluated.counted(piece.mask))
        seen, evaluated = jax.tree.map(
            lambda old, new: _with_piece(old, self._cursor, new),
            (self.seen, self.evaluated),
            (piece.mask, evaluated),
        )
        waiting = self.waiting & is_later
        complete = piece.complete & ((spent < left) | ~jnp.any(waiting))
        return Gathering(self.points, waiting & complete, seen, evaluated, spent, complete)

    def whole(self, width: int, is_due: Array) -> tuple[Offer, Evaluated]:
        """The batch, which is empty unless it `is_due`."""
        batch = self.points, self.seen, self.evaluated
        pieces = -(-width // self.seen.shape[1])
        points, seen, evaluated = joined(jax.tree.map(lambda part: part[:pieces], batch), width)
        return Offer(points, seen & is_due, self.complete & is_due), evaluated

    @property
    def _cursor(self) -> Array:
        return first_true(jnp.any(self.waiting, axis=1)) if len(self.waiting) > 1 else jnp.int32(0)


def gathering_shapes(job: Job) -> Gathering | None:
    """Those of a tile's, where all zeros stand for no batch. None if a turn is a whole batch."""
    if job.objective is None or len(job.phases) == 1:
        return None
    domain, tile, width = job.domain, job.tiling.tile, job.tiling.width
    pieces = -(-widest(job.phases) // width)

    def for_all(one: Any) -> Any:
        return jax.ShapeDtypeStruct((tile, pieces, *one.shape, width), one.dtype)

    evaluated, flags = job.objective.shapes_for_a_point(domain), for_all(np.False_)
    evaluated = jax.tree.map(for_all, evaluated)._replace(called=flags if job.guarded else None)
    points = for_all(jax.ShapeDtypeStruct((domain.dim,), domain.dtype))
    numbers: list[Any] = [jax.ShapeDtypeStruct((tile,), kind) for kind in (np.int32, bool)]
    return Gathering(points, flags, flags, evaluated, *numbers)


def in_pieces(tree: Any, width: int, count: int = 0, mode: str = "edge") -> Any:
    """The last axis, padded and cut along a new first axis into at least `count` pieces."""

    def cut(array: Array) -> Array:
        n = array.shape[-1]
        spare = max(-n % width, count * width - n)
        array = jnp.pad(array, [*[(0, 0)] * (array.ndim - 1), (0, spare)], mode)
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, width), -2, 0)

    return jax.tree.map(cut, tree)


def joined(tree: Any, n: int) -> Any:
    """The inverse of `in_pieces`, for n points."""

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :n]

    return jax.tree.map(join, tree)


def _piece(pieces: Array, index: Array) -> Array:
    if len(pieces) > _FEW_PIECES:
        return lax.dynamic_index_in_dim(pieces, index, keepdims=False, allow_negative_indices=False)
    return lax.select_n(index, *pieces)


def _with_piece(pieces: Array, index: Array, piece: Array) -> Array:
    if len(pieces) > _FEW_PIECES:
        return lax.dynamic_update_index_in_dim(pieces, piece, index, 0)
    return jnp.where(lax.broadcasted_iota(jnp.int32, pieces.shape, 0) == index, piece[None], pieces)

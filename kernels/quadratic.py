"""The quadratic program of a constrained Newton step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._backend.platforms import serial_or_parallel
from .._backend.reductions import choose
from .linalg import matmul
from .selection import best_index

_MOST_TRIPS_AT_ONCE = 48


class _Solver(NamedTuple):
    step: Array
    multipliers: Array
    settled: Array  # The rows that are active, or that were given up.
    dual: Array  # The pseudo-inverse N* of the active normals, with zeros in the other rows.
    projector: Array  # H, onto the directions that change no active row.
    row: Array  # The violated row that is being added.
    goes_on: Array
    trips: Array


def constrained_step(gradient: Array, normals: Array, offsets: Array) -> tuple[Array, Array]:
    """The d that minimizes `gradient @ d + d @ d / 2` with `normals @ d + offsets <= 0`.

    It is the dual method of Goldfarb and Idnani, "A numerically stable dual method for solving
    strictly convex quadratic programs", 1983, with their operators kept as matrices. A row that
    contradicts the active ones is left out. (D,), (M, D), (M,) -> d and the (M,) multipliers.
    """
    eps, most = float(jnp.finfo(gradient.dtype).eps), 3 * len(gradient) + 10
    lengths = jnp.sqrt(jnp.sum(normals * normals, axis=1))
    counts = (lengths > 0) & (lengths < jnp.inf) & jnp.isfinite(offsets)
    lengths = jnp.where(counts, lengths, 1)
    normals = jnp.where(counts[:, None], normals / lengths[:, None], 0)
    offsets, rows = jnp.where(counts, offsets / lengths, -1), lax.iota(jnp.int32, len(offsets))

    def most_violated(solver: _Solver) -> _Solver:
        rounding = 10 * eps * (jnp.sqrt(jnp.sum(solver.step**2)) + jnp.abs(offsets))
        slack = jnp.where(solver.settled, 1, rounding - matmul(normals, solver.step) - offsets)
        row = best_index(slack)
        return solver._replace(row=row, goes_on=(slack[row] < 0) & (solver.trips < most))

    def trip(solver: _Solver) -> _Solver:
        step, multipliers, settled, dual, projector, row, _, trips = solver
        # Projected twice, as in Gram-Schmidt, to stay orthogonal.
        z, r = matmul(projector, matmul(projector, normals[row])), matmul(dual, normals[row])
        squared = jnp.sum(z * z)
        moves, violation = squared > 1e3 * eps**1.5, jnp.sum(normals[row] * step) + offsets[row]
        full = jnp.where(moves, violation / squared, jnp.inf)
        partial = jnp.where(r > 1e3 * eps, multipliers / r, jnp.inf)
        blocking = best_index(partial)
        length = jnp.minimum(full, partial[blocking])
        is_possible, drops = length < jnp.inf, partial[blocking] < full
        length = jnp.where(is_possible, length, 0)
        multipliers = jnp.maximum(multipliers - length * jnp.where(rows == row, -1, r), 0)

        # Adding the row and dropping the blocking one are both changes of rank one.
        changed, u = rows == jnp.where(drops, blocking, row), jnp.where(drops, dual[blocking], z)
        v = jnp.where(is_possible, u / jnp.sum(u * u), 0)
        dual = dual - jnp.where(drops, matmul(dual, u), r)[:, None] * v[None, :]
        after = _Solver(
            step - jnp.where(moves, length, 0) * z,
            jnp.where(changed & drops, 0, multipliers),
            jnp.where(changed, ~drops, settled),
            jnp.where(changed[:, None], jnp.where(drops, 0, v)[None, :], dual),
            projector + jnp.where(drops, u, -u)[:, None] * v[None, :],
            row,
            trips + 1 < most,
            trips + 1,
        )
        return choose(drops, after, most_violated(after))

    zero, identity = jnp.int32(0), jnp.eye(len(gradient), dtype=gradient.dtype)
    empty = jnp.zeros_like(offsets), ~counts, jnp.zeros_like(normals)
    first = most_violated(_Solver(-gradient, *empty, identity, zero, counts[0], zero))
    once = jax.jit(trip)  # So that it is traced once for both platforms.

    def in_turn() -> _Solver:
        return lax.while_loop(lambda solver: solver.goes_on, once, first)

    def at_once() -> _Solver:
        """An accelerator waits at each test of a loop, so a small program takes every trip."""
        return lax.fori_loop(0, most, lambda _, old: choose(old.goes_on, once(old), old), first)

    if most > _MOST_TRIPS_AT_ONCE:
        solved = in_turn()
    else:
        solved = serial_or_parallel(serial=in_turn, parallel=at_once)
    return solved.step, solved.multipliers / lengths

"""Bayesian networks, learned greedily in the variables' own order: a parent comes earlier.

A structure is a (D, k) int32 array of each variable's parents, padded with -1.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from .._backend.platforms import serial_or_parallel
from .._backend.reductions import column_sums, fusion_barrier, sum_rows
from . import moments, random
from .discrete import frequencies, indicators
from .elementary import log_gamma
from .linalg import matmul, solve_lower
from .selection import arg_least


def adjacency(parents: Array) -> Array:
    """Entry (i, j) says that j is a parent of i. (D, k) -> (D, D) bool."""
    return jnp.any(
        parents[:, :, None] == lax.iota(jnp.int32, parents.shape[0])[None, None, :], axis=1
    )


def k2_score(counts: Array, sizes: Array) -> Array:
    """The log of Cooper and Herskovits's g, which takes fractional counts too.

    counts: (..., parent settings, L); sizes: (...), the child's number of values. -> (...).
    """
    sizes = sizes.astype(counts.dtype)[..., None]
    settings = log_gamma(sizes) - log_gamma(jnp.sum(counts, axis=-1) + sizes)
    return jnp.sum(settings + jnp.sum(log_gamma(counts + 1), axis=-1), axis=-1)


def _k2_of_candidates(joint: Array, sizes: Array) -> Array:
    """`k2_score` by (child, its parents' setting, its value, the candidate's value, candidate)."""
    sizes = sizes.astype(joint.dtype)[:, None, None, None]
    by_value = jnp.moveaxis(joint, 2, 0)
    settings = log_gamma(sizes) - log_gamma(sum_rows(by_value) + sizes)
    settings += sum_rows(log_gamma(by_value + 1))
    return column_sums(fusion_barrier(settings).reshape(len(joint), -1, len(joint)).swapaxes(0, 1))


def learn_k2(levels: Array, counts: Array, sizes: Array, most: int, size: int) -> Array:
    """Give each variable the parent that most raises its score, up to `most` times.

    levels: (D, n), each below `size`; counts: (n,), how often each point occurs; sizes: (D,).
    """
    dim, n = levels.shape
    index = lax.iota(jnp.int32, dim)
    columns = indicators(levels, size).swapaxes(0, 1).reshape(-1, n).astype(counts.dtype)
    score = k2_score(frequencies(levels, counts, size)[:, None, :], sizes)
    # A gain below the rounding error of the scores is none.
    noise = 8 * jnp.finfo(counts.dtype).eps * (1 + gammaln(jnp.sum(counts) + 1))
    allowed, cell, parents = index[None, :] < index[:, None], levels, []
    for step in range(most):
        cells = size ** (step + 1)
        rows = jnp.where(indicators(cell, cells), counts[None, None, :], 0).reshape(-1, n)
        # The candidates lie last, where they fill a vector.
        joint = matmul(rows, columns.T).reshape(dim, cells // size, size, size, dim)
        trial = jnp.where(allowed, _k2_of_candidates(joint, sizes), -jnp.inf)
        best, reached = arg_least(-trial, 1), jnp.max(trial, axis=1)
        gains = reached > score + noise
        score = jnp.where(gains, reached, score)
        allowed &= gains[:, None] & (index[None, :] != best[:, None])
        cell = cell + jnp.where(gains[:, None], cells * levels[best], 0)
        parents.append(jnp.where(gains, best, -1))
    return jnp.stack(parents, axis=1)


def _setting(levels: Array, parents: Array, size: int) -> Array:
    """The row of one variable's table that each point selects. (D, n), (k,) -> (n,)."""
    places = range(parents.shape[0])
    return sum_rows([jnp.where(parents[t] >= 0, levels[parents[t]] * size**t, 0) for t in places])


def conditional_tables(
    levels: Array, weights: Array, parents: Array, sizes: Array, size: int
) -> Array:
    """Each variable's distribution given its parents; uniform for a setting never seen.

    -> (D, size ** k, size).
    """
    settings = jax.vmap(lambda own: _setting(levels, own, size))(parents)
    rows = size ** parents.shape[1]
    table = frequencies(settings * size + levels, weights, rows * size).reshape(-1, rows, size)
    possible = (lax.iota(jnp.int32, size)[None, :] < sizes[:, None]).astype(weights.dtype)
    table = jnp.where(jnp.sum(table, axis=2, keepdims=True) > 0, table, possible[:, None, :])
    return table / jnp.sum(table, axis=2, keepdims=True)


def sample_network(key: Array, parents: Array, tables: Array, n: int) -> Array:
    """Ancestral sampling. -> (D, n) int32."""
    dim, _, size = tables.shape
    chances, steps = random.uniform(key, (dim, n), tables.dtype), jnp.cumsum(tables, axis=2)
    steps = (steps / steps[:, :, -1:])[:, :, :-1].swapaxes(1, 2)

    def draw(i: Array, levels: Array) -> Array:
        mine = steps[i].at[:, _setting(levels, parents[i], size)].get(mode="promise_in_bounds")
        return jnp.sum(mine < chances[i][None, :], axis=0, dtype=jnp.int32)

    def in_turn(levels: Array) -> Array:
        return lax.fori_loop(0, dim, lambda i, levels: levels.at[i].set(draw(i, levels)), levels)

    def in_layers(levels: Array) -> Array:
        # Each pass settles the variables whose parents have settled: the same draws, in as many
        # steps as the network is deep.
        def redraw(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            drawn = jax.vmap(draw, (0, None))(lax.iota(jnp.int32, dim), carry[0])
            return drawn, jnp.any(drawn != carry[0])

        return lax.while_loop(lambda carry: carry[1], redraw, (levels, jnp.ones((), bool)))[0]

    return serial_or_parallel(jnp.zeros((dim, n), jnp.int32), serial=in_turn, parallel=in_layers)


def spanning_order(covariance: Array) -> Array:
    """The order in which Prim's algorithm joins the variables by their strongest correlations.

    In it, each variable of a tree follows exactly one of its neighbours. (D, D) -> (D,) int32.
    """
    strengths = jnp.abs(moments.correlation(covariance))
    index = lax.iota(jnp.int32, len(covariance))

    def join(pulls: Array, _: None) -> tuple[Array, Array]:
        newest = arg_least(-pulls)
        is_joined = (pulls < 0) | (index == newest)
        return jnp.where(is_joined, -1, jnp.fmax(pulls, strengths[newest])), newest

    return lax.scan(join, jnp.zeros_like(strengths[0]), length=len(index))[1]


def learn_gaussian_network(covariance: Array, count: Array, most: int) -> tuple[Array, Array]:
    """A Gaussian network by greedy BGe score, and a square root of its covariance.

    The score is that of Geiger and Heckerman as corrected by Kuipers, Moffa and Heckerman (2014),
    on standardized data from `count` points, with the weakest usual prior: D + 2 degrees of
    freedom and a scale of I / 2. The coefficients are least squares. (D, D), () -> (D, k), (D, D).
    """
    dim, dtype = covariance.shape[0], covariance.dtype
    index, identity = lax.iota(jnp.int32, dim), jnp.eye(dim, dtype=dtype)
    std, correlation = jnp.sqrt(jnp.diagonal(covariance)), moments.correlation(covariance)
    # Parents are chosen on the posterior matrix, and the coefficients fitted on the plain one.
    matrices = jnp.stack([count * correlation + identity / 2, correlation])
    floor = 4 * jnp.finfo(dtype).eps

    def one_variable(i: Array) -> tuple[Array, Array, Array]:
        # Gram-Schmidt on the parents, in both matrices: `cross` and `left` are what remains of
        # the covariances with this variable and of the variances.
        cross, left = matrices[:, i], jnp.diagonal(matrices, axis1=1, axis2=2)
        coefficients, allowed, parents = jnp.zeros(dim, dtype), index < i, []
        basis: list[tuple[Array, Array]] = []
        for p in range(most):
            own, power = left[0, i], (count + p + 4) / 2
            after = jnp.maximum(own - cross[0] ** 2 / left[0], floor)
            prior = (
                gammaln(power)
                - gammaln(power - 0.5)
                - math.lgamma(p / 2 + 2)
                + math.lgamma(p / 2 + 1.5)
            )
            gain = prior - math.log(2) + power * jnp.log(own / after) - jnp.log(own * left[0]) / 2
            j = arg_least(jnp.where(allowed, -gain, jnp.inf))
            gains = allowed[j] & (gain[j] > 0) & (left[1, j] > floor)
            column, recipe = matrices[:, j], identity[j]
            for old_column, old_recipe in basis:
                column = column - old_column[:, j, None] * old_column
                recipe = recipe - old_column[1, j] * old_recipe
            length = jnp.where(gains, lax.rsqrt(jnp.maximum(left[:, j], floor)), 0)
            column, recipe = column * length[:, None], recipe * length[1]
            basis.append((column, recipe))
            cross, left = cross - column[:, i, None] * column, left - column**2
            coefficients += column[1, i] * recipe
            allowed &= gains & (index != j)
            parents.append(jnp.where(gains, j, -1))
        return jnp.stack(parents), coefficients, jnp.sqrt(jnp.maximum(left[1, i], floor))

    parents, coefficients, residual = jax.vmap(one_variable)(index)
    return parents, std[:, None] * solve_lower(identity - coefficients, jnp.diag(residual))

import jax
import numpy as np
import pytest
from helpers import rtol
from scipy.spatial.distance import cdist

from experiments.bench.steps import run_as_on
from jaxeda.kernels import maximin


def algorithm_1(points, references):
    """Every point's rank, as the paper prints it. Points are rows here."""
    distance, rank = cdist(points, references).min(axis=1), np.zeros(len(points), int)
    for place in range(1, len(points) + 1):
        far = distance.argmax()
        rank[far], distance[far] = place, -1
        distance = np.minimum(distance, cdist(points, points[[far]])[:, 0])
    return rank


@pytest.mark.parametrize(
    ("dim", "n", "offset"), [(1, 9, 0), (3, 150, 1000), (14, 33, 0), (40, 70, 0)]
)
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_against_the_paper(dim, n, offset, dtype, platform):
    rng = np.random.default_rng(n)
    # Multiples of 1/8 make every distance exact in both precisions, and give ties.
    points = (offset + np.round(8 * rng.normal(size=(5, n, dim))) / 8).astype(dtype)
    points[-1] = offset
    references = (offset + np.round(8 * rng.normal(size=(5, 7, dim))) / 8).astype(dtype)
    used, wanted = np.array([7, 1, 3, 5, 7], np.int32), np.array([n // 3, 1, n, 4, 5], np.int32)

    @jax.vmap
    def compute(points, references, used, wanted):
        distances, neighbour = maximin.nearest(points.T, references.T, used)
        weights = (used - neighbour).astype(dtype)
        ranks = maximin.maximin_ranks(points.T, distances, n // 2)
        return (
            distances,
            neighbour,
            ranks,
            maximin.maximin_choice(points.T, distances, weights, wanted),
        )

    program = jax.jit(lambda *args: run_as_on(platform, compute, *args)[0])
    results = map(np.asarray, program(points, references, used, wanted))
    for case, (distances, neighbour, ranks, chosen) in enumerate(zip(*results, strict=True)):
        mine = references[case, : used[case]]
        apart, rank = cdist(points[case], mine, "sqeuclidean"), algorithm_1(points[case], mine)
        np.testing.assert_allclose(distances, apart.min(axis=1), rtol=rtol(dtype))
        np.testing.assert_array_equal(neighbour, apart.argmin(axis=1))
        np.testing.assert_array_equal(ranks, np.where(rank <= n // 2, rank, 0))
        best = np.argsort(-(used[case] - neighbour) / rank, kind="stable")[: wanted[case]]
        np.testing.assert_array_equal(np.flatnonzero(chosen), np.sort(best))


def test_memory_is_linear_in_the_number_of_points():
    n = 20_000
    points, row = np.zeros((5, n), np.float32), np.ones(n, np.float32)
    program = jax.jit(maximin.maximin_choice).lower(points, row, row, 100).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * n

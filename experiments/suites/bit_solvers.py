"""Two plain solvers for bits. Both rank by violation first, and then by value."""

import numpy as np

from .task import Task

_Cost = tuple[float, float]


def _cost(task: Task, x: np.ndarray) -> _Cost:
    return task.violation(x), task(x)


def one_plus_one(task: Task, seed: int) -> None:
    """The (1+1) EA, which flips each bit with probability 1/n and skips a copy of the parent."""
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, task.bits)
    cost = _cost(task, x)
    while True:
        flips = rng.random(task.bits) < 1 / task.bits
        if flips.any() and (found := _cost(task, x ^ flips)) <= cost:
            x, cost = x ^ flips, found


def pyramid(task: Task, seed: int) -> None:
    """Goldman and Punch, "Parameter-less population pyramid", 2014."""
    rng, seen = np.random.default_rng(seed), set()
    levels: list[np.ndarray] = []
    trees: dict[int, list[list[int]]] = {}

    def add(level: int, x: np.ndarray) -> None:
        if x.tobytes() not in seen:
            seen.add(x.tobytes())
            levels[level : level + 1] = [np.vstack([*levels[level : level + 1], x])]
            trees[level] = _clusters(levels[level], rng)

    while True:
        x, cost = _climb(task, rng)
        add(0, x)
        level = 0
        while level < len(levels):
            before, members = cost, levels[level]
            for cluster in trees[level]:
                donors = np.flatnonzero((members[:, cluster] != x[cluster]).any(axis=1))
                if len(donors):
                    trial = x.copy()
                    trial[cluster] = members[rng.choice(donors), cluster]
                    if (found := _cost(task, trial)) <= cost:
                        x, cost = trial, found
            level += 1
            if cost < before:
                add(level, x)


def _climb(task: Task, rng: np.random.Generator) -> tuple[np.ndarray, _Cost]:
    x = rng.integers(0, 2, task.bits)
    cost, failures, order, step = _cost(task, x), 0, rng.permutation(task.bits), 0
    while failures < task.bits:
        trial = x.copy()
        trial[order[step % task.bits]] ^= 1
        found, step, failures = _cost(task, trial), step + 1, failures + 1
        if found < cost:
            x, cost, failures = trial, found, 1
    return x, cost


def _clusters(members: np.ndarray, rng: np.random.Generator) -> list[list[int]]:
    """A linkage tree, smallest first, without the root and the parts of clusters of distance 0."""
    from scipy.cluster.hierarchy import linkage
    from scipy.special import entr

    order = rng.permutation(members.shape[1])
    sides = members[:, order].astype(float), 1.0 - members[:, order]
    joint = sum(entr(a.T @ b / len(members)) for a in sides for b in sides)
    alone = np.diag(joint)
    distance = np.where(joint > 0, 2 - np.add.outer(alone, alone) / np.maximum(joint, 1e-12), 0)
    clusters, dropped = [[index] for index in order.tolist()], set()
    for a, b, gap, _ in linkage(distance[np.triu_indices(len(order), 1)].clip(0), "average"):
        clusters.append(clusters[int(a)] + clusters[int(b)])
        dropped |= {int(a), int(b)} if gap < 1e-9 else set()
    return sorted((part for i, part in enumerate(clusters[:-1]) if i not in dropped), key=len)

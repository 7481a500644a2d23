"""A newcomer's first program. It is run by its path, so that any checkout can supply jaxeda."""

import sys
from typing import Any

DIM = 5


def rosenbrock(x: Any) -> Any:
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def answer(solver: str) -> float:
    if solver == "pycma":
        import cma

        return cma.fmin2(rosenbrock, [0] * DIM, 2, {"verbose": -9, "seed": 1})[1].result.fbest
    import jaxeda

    fun = jaxeda.host(rosenbrock) if solver == "host" else rosenbrock
    return float(jaxeda.minimize(fun, jaxeda.Box(-5, 5, shape=DIM)).fun)


if __name__ == "__main__":
    print(answer(sys.argv[1]))

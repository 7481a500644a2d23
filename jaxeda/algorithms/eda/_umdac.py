"""The univariate marginal distribution algorithm, for continuous variables."""

from ...models import DiagonalGaussian, Model
from ...selection import Selection
from ._eda import Selecting


class UMDAc(Selecting):
    """An independent Gaussian for each variable: the fastest, in any dimension.

    Each generation estimates every variable's mean and standard deviation by maximum likelihood,
    from the points x and their selection weights w:

        mean = sum(w[i] * x[i])
        std = sqrt(sum(w[i] * (x[i] - mean) ** 2))

    This shrinks the standard deviations even on a slope, so the optimum must lie within about two
    of them from the start.

    Args:
        population_size: the number of points per generation, at least 4. In D dimensions the
            default is 40 sqrt(D), rounded up to a multiple of 32 and kept from 128 to 1024.
        elites: how many of the best points survive into the next generation without a second
            evaluation. None keeps the better half.
        bound_rule: what happens to a coordinate that is sampled outside its bounds. "clip" moves it
            to the bound, "reflect" mirrors it, and "redraw" draws it uniformly.
        selection: the rule that turns values into weights, from `jaxeda.selection`.

    References:
        Larrañaga, Etxeberria, Lozano and Peña, "Optimization by learning and simulation of Bayesian
        and Gaussian networks", 1999.

    Examples:
        >>> problem = jaxeda.problems.get("sphere", 10)
        >>> algorithm = jaxeda.UMDAc(selection=jaxeda.selection.Truncation(0.3))
        >>> result = jaxeda.minimize(problem, problem.space, algorithm, target=1e-3)
        >>> bool(result.success)
        True
    """

    def _parts(self) -> tuple[Selection, Model]:
        return self.selection, DiagonalGaussian()

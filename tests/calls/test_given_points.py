"""`x0`, `scale` and `initial` mean the points that the user wrote."""

import numpy as np
import pytest

import jaxeda
from jaxeda import Box, Choice, Integer, host, minimize

pytestmark = pytest.mark.filterwarnings("error:x0")

RANDOM = jaxeda.RandomSearch(8)
SHARE_OR_COUNT = Choice([Box(0.1, 1.0), Integer(1, 20)])


def first_call(space, **settings):
    calls = []
    minimize(host(lambda x: calls.append(x) or 0.0), space, RANDOM, max_evals=8, **settings)
    return calls[0]


@pytest.mark.parametrize("kind", [list, tuple])
@pytest.mark.parametrize("count", [2, 3])
def test_initial_keeps_the_entries_of_a_list_of_spaces_together(kind, count):
    points = [{"w": [1.0, 2.0]}, {"w": [7.0, 8.0]}, {"w": [4.0, 5.0]}][:count]
    space, values = {"w": kind([Box(0, 9), Box(0, 9)])}, [0, 72, 18][:count]
    given = {"initial": points, "initial_values": values, "target": 0}
    result = minimize(host(lambda _: 99.0), space, RANDOM, **given)
    assert list(result.x["w"]) == [1, 2]
    with pytest.raises(ValueError, match="must have 2 entries"):
        minimize(host(lambda _: 99.0), space, RANDOM, initial=[{"w": [1.0]}])


@pytest.mark.parametrize(("given", "expected"), [(1, 1), (1.0, 1.0), (5.0, 5)])
def test_a_number_goes_to_the_branch_of_its_own_type(given, expected):
    for settings in {"initial": [{"m": given}]}, {"x0": {"m": given}}:
        found = first_call({"m": SHARE_OR_COUNT}, **settings)["m"]
        assert found == expected and type(found) is type(expected)


@pytest.mark.parametrize(
    ("part", "x0", "scale"),
    [
        ([Integer(1, 100), Integer(1, 100)], [10, 20], None),
        ([Box(0, 9), Box(0, 9)], [1.0, 2.0], {"m": [1.0, 2.0]}),
        (Choice([Box(0, 1), Box(2, 3)]), 2.5, 0.1),
        (Choice([[Integer(1, 4)], [Integer(1, 4), Integer(1, 4)]]), [2, 3], None),
    ],
)
def test_a_start_for_scalar_spaces_side_by_side(part, x0, scale):
    assert first_call({"m": part}, x0={"m": x0}, scale=scale)["m"] == x0


def test_a_list_of_spaces_beside_a_fixed_leaf():
    space = {"w": [Integer(1, 9), Box(0, 9)], "rest": Box()}
    x0 = {"w": [3, 2.5], "rest": {"weight": 1.5, "is_on": True}}
    assert first_call(space, x0=x0) == x0


def test_no_known_point_on_a_log_scale_is_evaluated_again():
    calls, space = [], Box(1e-5, 1, log=True, shape=3)
    fun = host(lambda x: calls.append(tuple(x)) or np.sum(np.log(100 * x) ** 2))
    log = minimize(fun, space, RANDOM, max_evals=160, record=True).evaluations
    minimize(fun, space, RANDOM, max_evals=160, initial=log.x, initial_values=log.fun)
    assert len(set(calls)) == len(calls) == 320

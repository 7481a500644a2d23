"""Which changes to the code in a dict spec a folder notices."""

import functools
import itertools

import numpy as np
import pytest

import jaxeda
from jaxeda.sweep import _runner, _store
from jaxeda.sweep._code import function_code
from jaxeda.sweep._source import read_source
from jaxeda.sweep._spec import read_cells

OWN = """import functools, jaxeda
CENTRE = 1.5
def helper(x): return x * 3
def shifted(x, by): return x + by
class Model:
    def __init__(self, size): self.size, self.calls = size, 0
    def __call__(self, x):
        self.calls += 1
        return x * self.size + 7
    def other(self, x): return x + 11
class Mine(jaxeda.selection.Selection):
    def weights(self, values, key, generation): return values * 13
first, second = (lambda x: x + 17), (lambda x: helper(x) - CENTRE)
partial, model, method = functools.partial(shifted, by=19), Model(23), Model(1).other
"""


@pytest.fixture
def load(tmp_path):
    paths = (tmp_path / f"own{i}.py" for i in itertools.count())

    def names(text):
        (path := next(paths)).write_text(text)
        exec(compile(text, str(path), "exec"), found := {"__name__": "own"})
        return found

    return names


@pytest.mark.parametrize(
    ("old", "changed"),
    [
        ("17", {"first"}),
        ("1.5", {"second"}),
        ("* 3", {"second"}),
        ("19", {"partial"}),
        ("23", {"model"}),
        ("+ 7", {"model", "method"}),
    ],
)
def test_an_edit_shows_in_the_host_functions_that_it_touches(old, changed, load):
    before, after = load(OWN), load(f"# A comment\n{OWN.replace(old, old + '1')}")
    after["model"](0)
    names = "first", "second", "partial", "model", "method"
    assert changed == {
        name
        for name in names
        if function_code(before[name], True) != function_code(after[name], True)
    }


def test_the_text_has_nothing_of_pythons_or_a_packages_version(load):
    assert function_code(load(OWN)["first"], True) == "lambda x: x + 17"
    assert function_code(functools.partial(np.linalg.norm, ord=1), True) == (
        "given [] {'ord': 1}\nnorm"
    )


def test_a_folder_refuses_an_edited_selection_or_an_instance_with_another_budget(tmp_path, load):
    def described(text=OWN, **problem):
        spec = {
            "algorithms": jaxeda.EDA(selection=load(text)["Mine"]()),
            "problems": [{"name": "ising", "dims": 8} | problem],
        }
        return _runner._describe(read_cells(read_source(spec)), [])

    store = _store.Store(tmp_path / "out", "")
    with store.held(cells := described(), "job", 0):
        empty = {name: [None] for name in _store.COLUMNS | _store.DETAILS}
        store.write(empty | {"cell": list(cells), "run": [0]})
    store.check(described())
    store.check(described(instances=[2, 3, 4]))
    with pytest.raises(ValueError, match=r"on eda: its code changed: - return values \* 13"):
        store.check(described(OWN.replace("13", "14")))
    with pytest.raises(ValueError, match="max_evals was None and is now 9"):
        store.check(described(instances=[2], max_evals=9))

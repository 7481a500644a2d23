"""Every public name is documented, with all of its options and an example that runs."""

import ast
import dataclasses
import doctest
import enum
import inspect
import itertools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda import extend, sweep

# Only the members that their docstrings list are public.
PARTLY_PUBLIC = {
    jaxeda.State: ["pareto_front"],
    extend.Domain: [
        "first_points",
        "repair",
        "rounded",
        "active",
        "to_levels",
        "from_levels",
        "without_permutations",
    ],
}


def public_names(module):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from public_names(item)
        else:
            yield f"{module.__name__}.{name}", item


def docstring_of_constant(name):
    """Python drops the string that follows an assignment, so this reads the source."""
    elsewhere = {"ALGORITHMS": jaxeda.algorithms, "NAMES": jaxeda.problems._catalog}
    parent, _, name = name.rpartition(".")
    module = elsewhere.get(name) or sys.modules[parent]
    for first, second in itertools.pairwise(ast.parse(inspect.getsource(module)).body):
        if re.match(rf"{name}\b", ast.unparse(first)) and isinstance(second, ast.Expr):
            return second.value.value
    return ""


PUBLIC = dict([*public_names(jaxeda), *public_names(sweep)])
del PUBLIC["jaxeda.extend.Algorithm"]  # It is jaxeda.Algorithm.
DOCSTRINGS = {
    name: inspect.cleandoc(item.__doc__ or "" if callable(item) else docstring_of_constant(name))
    for name, item in PUBLIC.items()
}


def listed(docstring, heading):
    section = re.search(rf"^{heading}:\n((?:    .*\n)+)", docstring + "\n", re.M)
    return set(re.findall(r"^    \**(\w+):", section[1], re.M)) if section else set()


def function_faults(name, function):
    docstring, signature = inspect.getdoc(function) or "", inspect.signature(function)
    if not docstring:
        yield f"{name} has no docstring"
    if wrong := listed(docstring, "Args") ^ (set(signature.parameters) - {"self"}):
        yield f"the Args of {name} and its signature differ in {sorted(wrong)}"
    if signature.return_annotation is not None and "\nReturns:\n" not in docstring:
        yield f"{name} does not say what it returns"


def class_faults(name, kind):
    named = listed(DOCSTRINGS[name], "Args") | listed(DOCSTRINGS[name], "Attributes")
    if issubclass(kind, jaxeda.Result):  # Each refers to its base for the others.
        named |= listed(DOCSTRINGS["jaxeda.Result"], "Attributes")
    if issubclass(kind, enum.Enum):
        fields = set(kind.__members__)
    else:
        fields = set(getattr(kind, "_fields", None) or [f.name for f in dataclasses.fields(kind)])
    if unknown := named - fields - set(dir(kind)):
        yield f"{name} documents {sorted(unknown)}, which it does not have"
    if kind in PARTLY_PUBLIC:
        for method in PARTLY_PUBLIC[kind]:
            yield from function_faults(f"{name}.{method}", getattr(kind, method))
        return
    if missing := {field for field in fields - named if not field.startswith("_")}:
        yield f"{name} does not document {sorted(missing)}"

    # The first class to define a member documents it for those that override it.
    members = {}
    for base in kind.__mro__:
        if base.__module__.startswith("jaxeda"):
            members |= vars(base)
    for key, member in members.items():
        if key.startswith("_") or key in named:
            continue
        if inspect.isfunction(member):
            yield from function_faults(f"{name}.{key}", member)
        elif isinstance(member, property) and not member.__doc__:
            yield f"{name}.{key} has no docstring"


def test_every_public_name_has_its_options_and_an_example():
    faults = [f"{name} has no example" for name, text in DOCSTRINGS.items() if ">>> " not in text]
    for name, item in PUBLIC.items():
        if callable(item):
            faults += (class_faults if inspect.isclass(item) else function_faults)(name, item)
    assert len(PUBLIC) > 90 and not faults, "\n".join(faults)


def test_a_missing_option_is_found():
    def function(x, size) -> int:
        """Do something.

        Args:
            x: a point.
        """

    unnamed, silent = function_faults("function", function)
    assert "['size']" in unnamed and "returns" in silent


# These examples take a second or more to compile what no other example uses.
SLOW = {
    *(kind.__name__ for kind in jaxeda.ALGORITHMS.values()),
    *("EDA", "BayesianNetwork", "DiagonalGaussian", "FullGaussian", "Marginals"),
    *("Equality", "Inequality", "History", "Info", "Feedback", "per_run"),
    *("check_algorithm", "step_size_bounds", "host", "scipy_method", "report"),
    *("Algorithm", "default_step_size"),
    *("GaussianCopula", "GaussianNetwork", "Permutation", "Front", "pareto", "ParetoResult"),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] if name.split(".")[-1] in SLOW else [])
        for name in PUBLIC
    ],
)
def test_example(name, tmp_path, monkeypatch, lenient):
    monkeypatch.chdir(tmp_path)
    given = {"__name__": "__main__", "jax": jax, "jnp": jnp, "np": np, "jaxeda": jaxeda}
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], given, name, None, None)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)

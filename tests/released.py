"""The calls that wrote `fixtures/release-0.1`, and a listing of the public interface."""

import dataclasses
import inspect
import types

import jax.numpy as jnp
import numpy as np
import typer.main

import jaxeda
from jaxeda._cli.app import app

BOX = jaxeda.Box(-2, 3, shape=3)
STEPS_SAVED, STEPS_MORE = 6, 3


def valley(x):
    x = x.astype(jnp.float32)
    return jnp.sum(jnp.square(x - 0.7)) + 3 * jnp.square(x[0] - x[1])


def shifted(x, centre):
    return np.sum(np.square(x - centre))


def ceiling(x):
    return x[0] - 0.5


def small(name):
    """The algorithm and space of each state."""
    algorithm = jaxeda.ALGORITHMS[name](population_size=32 if name == "niching" else 12)
    return algorithm, jaxeda.Integer(-2, 3, shape=6) if name in ("umda", "pbil", "k2boa") else BOX


def stepped(algorithm, state, steps):
    for _ in range(steps):
        state, _ = algorithm.step(state, valley)
    return state


# The arguments of `minimize` for each checkpoint, and the generations that it holds.
CHECKPOINTS = {
    "auto": ({"fun": valley, "space": BOX, "runs": 2, "history": True}, 12),
    "srp": (
        {"fun": valley, "space": BOX, "algorithm": jaxeda.SRP(12), "constraints": ceiling},
        4,
    ),
    "host": (
        {
            "fun": jaxeda.host(shifted),
            "algorithm": jaxeda.CMAES(),
            "x0": [1, 2, 0],
            "args": (0.25,),
            "constraints": jaxeda.Equality(ceiling, 0.1),
        },
        5,
    ),
}


def resume(name, path, more):
    settings, generations = CHECKPOINTS[name]
    return jaxeda.minimize(**settings, max_generations=generations + more, checkpoint=path)


def interface():
    """Each public name, with its parameters, members or value, and each command's flags."""
    found = {}

    def visit(name, item):
        found[name] = _parameters(item) if callable(item) else []
        if isinstance(item, types.ModuleType):
            members = item.__all__
        elif isinstance(item, type):
            own = [base for base in item.__mro__ if base.__module__.startswith("jaxeda")]
            names = {n for base in own for n in (*vars(base), *inspect.get_annotations(base))}
            members = sorted(n for n in names if not n.startswith("_"))
        else:
            members = []
        for member in members:
            value = getattr(item, member, None)
            is_code = isinstance(item, types.ModuleType) or inspect.isfunction(value)
            visit(f"{name}.{member}", value if is_code else None)

    visit("jaxeda", jaxeda)
    visit("jaxeda.sweep", jaxeda.sweep)
    found |= {f"status {status.name} = {status.value}": [] for status in jaxeda.Status}
    found |= {f"algorithm {n} = {kind.__name__}": [] for n, kind in jaxeda.ALGORITHMS.items()}
    found |= {f"problem {name}": [] for name in jaxeda.problems.NAMES}
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        for option in command.params:
            for flag in *option.opts, *option.secondary_opts:
                found[f"command {name} {flag} = {option.default!r}"] = []
    return found


def _parameters(function):
    if isinstance(function, type) and issubclass(function, int):  # An enum's differ by Python.
        return []
    return [
        f"{item.name} {item.kind.name} {_default(item.default)}"
        for item in inspect.signature(function).parameters.values()
        if not item.name.startswith("_")
    ]


def _default(value):
    if value is dataclasses.MISSING:
        return "none"
    return "required" if value is inspect.Parameter.empty else repr(value)

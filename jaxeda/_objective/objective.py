"""A JAX objective with its arguments and constraints, evaluated a batch at a time."""

import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _constraints
from .._base import streams
from .._base.struct import Struct, per_run_parts, static
from .._constraints import Measured, summed
from .._domain.domain import Domain
from ..kernels import random
from ..kernels.masking import only_where
from ..kernels.reductions import pinned
from .batching import by_platform, by_vmap, lanes_are_on
from .cost import operations, peak_bytes
from .jaxprs import body_of
from .tracing import Traced


class UntraceableError(TypeError):
    """Caught by the commands, which have their own way to say `host`."""


def takes_key(fun: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    """Whether the objective is noisy: it has a parameter `key` that nothing else fills."""
    try:
        signature = inspect.signature(fun)
        filled = signature.bind_partial(None, *args).arguments
    except (TypeError, ValueError):
        return False
    key = signature.parameters.get("key")
    return key is not None and "key" not in filled and key.default is key.empty


def check_scalar(value: Any) -> None:
    """Refuse what an objective may not return."""
    if value is None or isinstance(value, tuple | dict | str):
        raise TypeError(f"the objective must return one number, got {type(value).__name__}")
    if value.size != 1:
        raise ValueError(f"the objective must return one number, got shape {value.shape}")
    if value.dtype.kind in "cOUS":
        raise TypeError(f"the objective must return a real number, got {value.dtype}")


def noise_keys(key: Array, n: int) -> Array:
    """The raw words of a fresh key for each row of a batch. (2,) -> (n, 2)."""
    return random.fold_in(random.substream(key, streams.OBJECTIVE_NOISE), jnp.arange(n))


class Evaluated(NamedTuple):
    """What the objective and the constraints gave for n points."""

    values: Any
    violations: Any  # None without constraints.
    called: Any = None  # With guards, where the objective was called; elsewhere the value is +inf.
    constraints: Any = None  # As in `Feedback`, if the domain has room for them.


class Statement(NamedTuple):
    """The objective as the user gave it."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Any, ...]
    noisy: bool
    maximize: bool

    @classmethod
    def of(cls, fun: Any, args: Any, constraints: Any, maximize: bool = False) -> Self:
        if not callable(fun):
            raise TypeError(f"fun must be a function of one point, got {fun!r}")
        args = _constraints.as_arguments(args)
        return cls(fun, args, _constraints.normalize(constraints), takes_key(fun, args), maximize)

    @property
    def per_run(self) -> list[Any]:
        return per_run_parts(self)

    @property
    def guards(self) -> tuple[bool, ...]:
        """For each constraint, whether the objective may be called only where it holds."""
        return tuple(getattr(item, "keep_feasible", False) for item in self.constraints)


class Objective(Struct, eq=False):
    """The traced objective and constraints. Values are signed so that less is better."""

    value: Traced  # (x, key) -> value
    constraints: Traced | None  # x -> a `Measured` for each
    gradient: Traced | None  # x -> the value and its gradient in each float leaf, for polishing
    guards: tuple[bool, ...] = static()
    noisy: bool = static()
    lanes: bool = static()  # Whether a CPU evaluates it by lanes.

    @classmethod
    def of(
        cls,
        statement: Statement,
        domain: Domain,
        *,
        reusable: bool,
        gradient: bool = False,
        lanes: bool = True,
    ) -> Self:
        """`reusable` says that a compiled program is to serve calls with other numbers."""
        dtype, shapes = domain.dtype, domain.leaf_shapes()

        def value(data: Any, leaves: list[Array], key: Array | None) -> Array:
            (fun, args), x = data, domain.point_of(leaves)
            noise = {} if key is None else {"key": _typed(key)}
            found = _trace("the objective", lambda: fun(x, *args, **noise), bool(args))
            if found is not None and not isinstance(found, tuple | dict | str):
                found = jnp.asarray(found)
            check_scalar(found)
            found = found.reshape(()) if found.ndim else found
            found = found if found.dtype == dtype and not found.weak_type else found.astype(dtype)
            return -found if statement.maximize else found

        def measure(constraints: Any, leaves: list[Array]) -> Any:
            x = domain.point_of(leaves)
            return _trace(
                "a constraint",
                lambda: [_constraints.measure(c, x, jnp, dtype) for c in constraints],
            )

        def value_and_gradient(data: Any, leaves: list[Array]) -> tuple[Array, list[Array | None]]:
            found, slopes = jax.value_and_grad(value, 1, allow_int=True)(data, leaves, None)
            return found, [None if s.dtype == jax.dtypes.float0 else s for s in slopes]

        data, constraints = (statement.fun, statement.args), statement.constraints
        key = jax.ShapeDtypeStruct((2,), np.uint32) if statement.noisy else None
        return cls(
            Traced.of(value, data, (shapes, key), reusable),
            Traced.of(measure, constraints, (shapes,), reusable) if constraints else None,
            Traced.of(value_and_gradient, data, (shapes,), reusable) if gradient else None,
            statement.guards,
            statement.noisy,
            lanes and lanes_are_on(),
        )

    @property
    def _parts(self) -> list[Traced]:
        return [self.value] if self.constraints is None else [self.value, self.constraints]

    def operations(self) -> int:
        """A rough count of the arithmetic in one evaluation."""
        return sum(operations(part.program.jaxpr) for part in self._parts)

    def has_effects(self) -> bool:
        """Whether it calls back to Python, for example to log."""
        return any(body_of(part.program.jaxpr).effects for part in self._parts)

    def bytes_per_point(self) -> int:
        """A rough bound on the memory that each further point of a batch needs."""

        def peak(part: Traced) -> int:
            shared = len(jax.tree.leaves(part.numbers))
            inputs = len(body_of(part.program.jaxpr).invars)
            return peak_bytes(part.program.jaxpr, [index >= shared for index in range(inputs)])

        return sum(map(peak, self._parts))

    def constraint_entries(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        if self.constraints is None:
            return 0, 0
        program = self.constraints.program
        shapes = [atom.aval for atom in body_of(program.jaxpr).outvars]
        return _constraints.entries(program.outputs.unflatten(shapes))

    def measure(self, x: Any) -> tuple[list[Measured], Array | None]:
        """The constraints at one point and, with guards, whether the objective may be called."""
        each = [] if self.constraints is None else self.constraints(x)
        guarding = list(itertools.compress(each, self.guards))
        return each, jnp.equal(summed(guarding), 0) if guarding else None

    def one(self, x: Any, key: Array | None) -> tuple[Array, list[Measured], Array | None]:
        """One point's value and constraints and, with guards, whether the objective was called."""

        def value(traced: Traced, x: list[Array], key: Array | None) -> Array:
            return traced(x, key)

        inputs = self.value, jax.tree.leaves(x), key if self.noisy else None
        each, allowed = self.measure(x)
        if allowed is None:
            return value(*inputs), each, None
        return jnp.where(allowed, only_where(allowed, value, *inputs), jnp.inf), each, allowed

    def keys(self, key: Array, n: int) -> Array | None:
        """(2, n) keys for a batch, if the objective takes one."""
        return noise_keys(key, n).T if self.noisy else None

    def batch(self, domain: Domain, points: Array, keys: Array | None) -> Evaluated:
        """Evaluate (dim, n) points."""
        if any(self.guards):  # The guards and the objective must see the very same numbers.
            x = jax.tree.leaves(domain.decode(pinned(points), axis=-1))
            values, each, called = jax.vmap(self.one, -1, -1)(x, keys)
        else:
            x = jax.tree.leaves(domain.decode(points, axis=-1))
            evaluate, called = by_platform if self.lanes else by_vmap, None
            values = evaluate(self.value, x, keys)
            each = [] if self.constraints is None else evaluate(self.constraints, x)
        apart = None
        if each and domain.constraint_rows:
            apart = pinned(_constraints.arrange(each, domain.inequalities, domain.equalities, jnp))
        return Evaluated(pinned(values), jax.tree.map(pinned, summed(each)), called, apart)


def _typed(key: Array) -> Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _trace(what: str, call: Callable[[], Any], has_args: bool = False) -> Any:
    try:
        return call()
    except (TypeError, ValueError, IndexError) as error:
        from_tracing = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
        signs = ("tracer", "traced", "jax arrays are immutable")
        if not (
            isinstance(error, from_tracing)
            or isinstance(error.__cause__ or error.__context__, from_tracing)
            or any(sign in str(error).lower() for sign in signs)
        ):
            raise
        hint = ". Numbers in args are traced, so bind a size with functools.partial" * bool(
            has_args
        )
        raise UntraceableError(
            f"JAX cannot trace {what} ({type(error).__name__}). Write it with jax.numpy, or wrap "
            f"the objective: jaxeda.minimize(jaxeda.host(fun), ...){hint}"
        ) from error

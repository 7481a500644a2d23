"""A JAX objective with its arguments and constraints, evaluated a batch at a time."""

import inspect
import itertools
import reprlib
from collections.abc import Callable, Hashable
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from .. import _constraints
from .._backend import meshes
from .._backend.batching import by_platform, by_vmap, lanes_are_on
from .._backend.cost import has_effects, operation_names, operations
from .._backend.jaxprs import has_users_derivatives, used_inputs
from .._backend.masking import only_where
from .._backend.own_mesh import mesh_of
from .._backend.reductions import choose, pinned, when_cheap
from .._backend.tiles import by_tile
from .._backend.tracing import Program, Traced
from .._base import exact, nesting
from .._base.struct import AnyArray, PyTree, Struct, is_numeric, per_run_parts, static
from .._constraints import Measured, leaves_unfilled, summed
from .._domain.domain import Domain
from ..kernels.regression import row_products
from .gradients import with_derivative
from .host import Host
from .jacobians import probes
from .residuals import Loss, Terms, as_arrays

# Where a guard bars a point, a constraint that reads aux counts as missed by this multiple of the
# guard's violation. Counted as met, it would draw the search to just outside the guard.
UNMEASURED = 1e12
_COSTLY = 500_000  # Operations for each point.


class UntraceableError(TypeError):
    """Caught by the commands, which have their own way to say `host`."""


def may_be_array(value: object) -> bool:
    """False for what an objective returns by mistake, which must keep its type for the message."""
    return not isinstance(value, tuple | dict | str | None)


def check_scalar(value: Any) -> None:
    """Refuse what an objective may not return."""
    if not may_be_array(value):
        hint = "; for (value, aux), pass has_aux=True, and for several objectives use jaxeda.pareto"
        hint *= isinstance(value, tuple)
        raise TypeError(f"the objective must return one number, got {type(value).__name__}{hint}")
    if value.size != 1:
        hint = (
            "; for residuals, use jaxeda.least_squares; for several objectives, use jaxeda.pareto"
        )
        raise ValueError(f"the objective must return one number, got shape {value.shape}{hint}")
    if value.dtype.kind in "cOUS":
        raise TypeError(f"the objective must return a real number, got {value.dtype}")


def checked_objectives(values: PyTree, xp: ModuleType, has_aux: bool) -> AnyArray:
    """What the objective of `pareto` returned, as a vector."""
    is_list = isinstance(values, tuple | list)
    parts = list(values) if is_list else [values]
    hint = "; for (values, aux), pass has_aux=True" if is_list else "; for one, use minimize"
    hint = "; with has_aux, return ((first, second, ...), aux)" if has_aux else hint
    if not parts or not all(map(may_be_array, parts)):
        kinds = [type(part).__name__ for part in parts if not may_be_array(part)] or ["nothing"]
        raise TypeError(
            f"the objective must return a vector of numbers, got {kinds[0]}"
            + f" in a {type(values).__name__}{hint}" * is_list
        )
    parts = [xp.asarray(part) for part in parts]
    if any(part.dtype.kind in "cOUS" for part in parts):
        raise TypeError(f"the objective must return real numbers, got {reprlib.repr(values)}")
    if any(part.size != 1 for part in parts) if is_list else parts[0].ndim != 1:
        shapes = ", ".join(str(part.shape) for part in parts)
        raise ValueError(
            f"the objective must return a number for each objective, got shape {shapes}{hint}"
        )
    if not parts[0].size:
        raise ValueError("the objective must return a number for each objective, got none")
    return xp.concatenate([part.ravel().astype(float) for part in parts])


def wide_integers(values: Any, dtype: np.dtype) -> tuple[bool, ...]:
    """For each value that was returned, whether it is a whole number that `dtype` may round."""
    parts = values if isinstance(values, tuple | list) else [values]
    arrays = (part if hasattr(part, "dtype") else np.asarray(part) for part in parts)
    return tuple(exact.is_wide_integer(a.dtype, dtype) for a in arrays for _ in range(a.size))


def checked_pair(returned: Any) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(
            f"with has_aux, the objective must return (value, aux), got {reprlib.repr(returned)}"
        )
    nesting.check_depth(aux=returned[1])
    return returned[0], returned[1]


class Evaluated(NamedTuple):
    """What the objective and the constraints gave for n points."""

    values: Any
    violations: Any  # None without constraints.
    called: Any = None  # With guards, where the objective was called; elsewhere the value is +inf.
    constraints: Any = None  # As in `Feedback`, if the domain has room for them.
    aux: PyTree = None  # With the points on the last axis of each leaf.
    objectives: Any = None  # (m, n), for `pareto`. Then `values` holds the greatest of each point.
    gradients: Any = None  # (dim, n), in the domain's coordinates.
    # For a fit, the (dim, dim) Gauss-Newton Hessian at the first point, in `Domain.size_at`. In a
    # batch of differences, it and the one column of `gradients` are along the steps to the others.
    curvature: Any = None
    residuals: Any = None  # For the errors of a host function's fit, (n,) objects.

    def counted(self, mask: Array) -> Array:
        """Those of these points at which the objective was called."""
        return mask if self.called is None else mask & self.called


class UserProblem(NamedTuple):
    """The objective as the user gave it."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Any, ...]
    noisy: bool
    maximize: bool
    has_aux: bool
    readers: tuple[bool, ...]  # For each constraint, whether it reads the objective's aux.
    multi_objective: bool = False  # Whether it returns a vector of objectives.
    loss: Loss | None = None  # If it returns residuals.

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        args: Any,
        constraints: Any,
        maximize: bool = False,
        has_aux: bool = False,
    ) -> Self:
        if not callable(fun):
            raise TypeError(f"fun must be a function of one point, got {fun!r}")
        nesting.check_depth(args=args, constraints=constraints)
        args = _constraints.as_arguments(args)
        constraints, noisy = _constraints.normalize(constraints), leaves_unfilled(fun, args, "key")
        if complaint := _misfit(fun.fun if isinstance(fun, Host) else fun, args, *["key"] * noisy):
            raise TypeError(
                f"the objective is called as fun(x, *args), here with {len(args)} in args: "
                f"{complaint}. x holds all variables, data goes in args, and a random key's "
                "parameter is named key"
            )
        readers = tuple(leaves_unfilled(item.fun, item.args, "aux") for item in constraints)
        for item, reads_aux in zip(constraints, readers, strict=True):
            if complaint := _misfit(item.fun, item.args, *["aux"] * reads_aux):
                raise TypeError(
                    f"a constraint is called with x and its own args, here {len(item.args)}: "
                    f"{complaint}. It does not get the objective's, so pass "
                    f"jaxeda.{type(item).__name__}(fun, args=...)"
                )
        problem = cls(fun, args, constraints, noisy, maximize, has_aux, readers)
        if any(readers) and not has_aux:
            raise TypeError("a constraint has a parameter aux, which needs has_aux=True")
        if any(itertools.compress(problem.guards, readers)):
            raise ValueError(
                "a constraint with keep_feasible comes before the objective, so it cannot read aux"
            )
        return problem

    def measure(
        self, place: int, constraints: Any, x: PyTree, aux: PyTree, xp: ModuleType, dtype: DTypeLike
    ) -> Measured:
        """`constraints` are the problem's own, as one run sees them."""
        extra = {"aux": aux} if self.readers[place] else {}
        return _constraints.measure(constraints[place], x, xp, dtype, **extra)

    @property
    def per_run(self) -> list[Any]:
        return per_run_parts(self)

    @property
    def caches(self) -> bool:
        return isinstance(self.fun, Host) and self.fun.cache

    @property
    def guards(self) -> tuple[bool, ...]:
        """For each constraint, whether the objective may be called only where it holds."""
        return tuple(getattr(item, "keep_feasible", False) for item in self.constraints)


def _misfit(fun: Callable[..., Any], args: tuple[Any, ...], *keywords: str) -> str:
    """Say why the function cannot be called with a point and these, or give "".

    Only a bare function's signature can be trusted, since a decorator may fill parameters.
    """
    try:
        if inspect.isfunction(fun) and not vars(fun):
            inspect.signature(fun).bind(None, *args, **dict.fromkeys(keywords))
    except TypeError as error:
        return str(error)
    return ""


class Objective(Struct, eq=False):
    """The traced objective and constraints. Values are signed so that less is better."""

    value: Traced  # (x, key) -> the value and the aux, which may be None
    constraints: Traced | None  # (x, aux) -> a `Measured` for each
    gradient: Traced | None  # x -> the value and its gradient in each float leaf, for polishing
    derivative: Traced | None  # As from `with_derivative`
    terms: Program | None = static()  # For a fit, that of `value` with `Terms` as a third result.
    guards: tuple[bool, ...] = static()
    readers: tuple[bool, ...] = static()
    noisy: bool = static()
    uses_lanes: bool = static()  # Whether a CPU evaluates it by lanes.
    is_integer: tuple[bool, ...] = static()  # As from `wide_integers`.
    varies: meshes.Axes = static()  # The axes of the user's `shard_map` along which it differs.

    @classmethod
    def of(
        cls,
        problem: UserProblem,
        domain: Domain,
        *,
        reusable: bool,
        gradient: bool = False,
        uses_lanes: bool = True,
    ) -> Self:
        """`reusable` says that a compiled program is to serve calls with other numbers."""
        dtype, shapes = domain.dtype, domain.leaf_shapes()
        is_integer, varies = list[bool](), set[Hashable]()

        def value(data: Any, leaves: list[Array], key: Array | None) -> tuple[Any, ...]:
            (fun, args, loss), x = data, domain.point_of(leaves)
            noise = {} if key is None else {"key": _typed(key)}
            found = _trace("the objective", lambda: fun(x, *args, **noise), bool(args))
            found, aux = checked_pair(found) if problem.has_aux else (found, None)
            if loss is not None:
                residuals = jax.tree.map(meshes.gathered, as_arrays(found, jnp, dtype))
                total, terms = loss(residuals, jnp)
                return total.astype(dtype), jax.tree.map(_aux_array, aux), terms
            if problem.multi_objective:
                values = checked_objectives(found, jnp, problem.has_aux)
                is_integer[:] = wide_integers(found, dtype)
                return values.astype(dtype), jax.tree.map(_aux_array, aux)
            if may_be_array(found):
                found = jnp.asarray(found)
            check_scalar(found)
            is_integer[:] = wide_integers(found, dtype)
            found = found.reshape(()) if found.ndim else found
            found = found if found.dtype == dtype and not found.weak_type else found.astype(dtype)
            return -found if problem.maximize else found, jax.tree.map(_aux_array, aux)

        def measure(constraints: Any, leaves: list[Array], aux: PyTree) -> list[Measured]:
            x, places = domain.point_of(leaves), range(len(constraints))
            return _trace(
                "a constraint",
                lambda: [problem.measure(i, constraints, x, aux, jnp, dtype) for i in places],
            )

        value, measure = meshes.sealed(value, varies), meshes.sealed(measure, varies)

        def value_and_gradient(data: Any, leaves: list[Array]) -> tuple[Array, list[Array | None]]:
            differentiated = jax.value_and_grad(
                lambda *inputs: value(*inputs)[:2], 1, has_aux=True, allow_int=True
            )
            (found, _), slopes = differentiated(data, leaves, None)
            return found, [None if s.dtype == jax.dtypes.float0 else s for s in slopes]

        data, constraints = (problem.fun, problem.args, problem.loss), problem.constraints
        key = jax.ShapeDtypeStruct((2,), np.uint32) if problem.noisy else None
        traced = Traced.of(value, data, (shapes, key), reusable)
        terms = None if problem.loss is None else traced.program
        traced = traced if terms is None else traced.first_results(2)
        inputs = shapes, traced.output_shapes()[1]
        return cls(
            traced,
            Traced.of(measure, constraints, inputs, reusable) if constraints else None,
            Traced.of(value_and_gradient, data, (shapes,), reusable) if gradient else None,
            None,
            terms,
            problem.guards,
            problem.readers,
            problem.noisy,
            uses_lanes and lanes_are_on(),
            tuple(is_integer),
            frozenset(varies),
        )

    def differentiated(self, domain: Domain) -> Self:
        """With its `derivative`, if it has one."""
        if self.noisy or self.value_shape or self.has_effects() or self.value.program.is_serial:
            return self
        return self.replace(derivative=with_derivative(self._whole, domain.leaf_shapes()))

    @property
    def _whole(self) -> Traced:
        return self.value if self.terms is None else self.value.replace(program=self.terms)

    def with_earlier_calls(self) -> Self:
        """See `Traced.with_earlier_calls`."""
        constraints = self.constraints and self.constraints.with_earlier_calls()
        return self.replace(value=self.value.with_earlier_calls(), constraints=constraints)

    @property
    def _parts(self) -> list[Traced]:
        return [self.value] if self.constraints is None else [self.value, self.constraints]

    def mesh(self) -> Mesh | None:
        """The user's, if it spreads its own data. Its arrays must not be traced."""
        return mesh_of([part.program.jaxpr for part in self._parts], self._parts)

    def operations(self) -> int:
        """A rough count of the arithmetic in one evaluation."""
        return sum(operations(part.program.jaxpr) for part in self._parts)

    def has_effects(self) -> bool:
        """Whether it calls back to Python, for example to log."""
        return any(has_effects(part.program.jaxpr) for part in self._parts)

    def has_true_derivative(self) -> bool:
        """Whether its `derivative` follows from its operations alone. A rule may clip it, say."""
        if self.derivative is None or "stop_gradient" in self._operation_names:
            return False
        return not has_users_derivatives(self.value.program.jaxpr)

    def is_costly(self) -> bool:
        """Whether evaluations matter more than the search's own time."""
        return self.has_effects() or self.operations() >= _COSTLY

    def draws_noise(self) -> bool:
        """Whether it uses the key that it takes, which is its last input."""
        return self.noisy and used_inputs(self.value.program.jaxpr)[-1]

    def has_loops(self) -> bool:
        return not self._operation_names.isdisjoint(["while", "scan"])

    def is_uneven(self) -> bool:
        """Whether some points may take any amount of time longer than others."""
        return not self._operation_names.isdisjoint(["while", "cond", "ffi_call"])

    @property
    def _operation_names(self) -> frozenset[str]:
        return frozenset().union(*(operation_names(part.program.jaxpr) for part in self._parts))

    def bytes_per_point(self) -> int:
        """A rough bound on the memory that each further point of a batch needs."""
        return sum(part.bytes_per_point(len(jax.tree.leaves(part.numbers))) for part in self._parts)

    def bytes_per_gradient(self) -> int:
        """Likewise. Reverse mode keeps what every step of a loop has computed."""
        shared = len(jax.tree.leaves(self.value))
        return 0 if self.derivative is None else self.derivative.bytes_per_point(shared)

    def constraint_entries(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        if self.constraints is None:
            return 0, 0
        return _constraints.entries(self.constraints.output_shapes())

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.value.output_shapes()[0].shape

    @property
    def aux_shapes(self) -> PyTree:
        return self.value.output_shapes()[1]

    def measure(self, x: PyTree, aux: PyTree = None) -> tuple[list[Measured], Array | None]:
        """The constraints at one point and, with guards, whether the objective may be called."""
        aux = jax.tree.map(jnp.zeros_like, self.aux_shapes) if aux is None else aux
        each = [] if self.constraints is None else self.constraints(x, aux)
        guarding = list(itertools.compress(each, self.guards))
        return each, jnp.equal(summed(guarding), 0) if guarding else None

    def one(self, x: PyTree, key: Array | None) -> tuple[Array, list[Measured], Array | None, Any]:
        """One point's value and constraints, whether guards let it be evaluated, and its aux."""

        def call(traced: Traced, x: list[Array], key: Array | None) -> tuple[Array, Any]:
            return traced(x, key)

        inputs = self.value, jax.tree.leaves(x), key if self.noisy else None
        if not any(self.guards):
            value, aux = call(*inputs)
            return value, self.measure(x, aux)[0], None, aux
        each, allowed = self.measure(x)
        assert allowed is not None
        value, aux = only_where(allowed, call, *inputs)
        if any(self.readers):
            unknown = UNMEASURED * summed(list(itertools.compress(each, self.guards)))
            known = zip(self.readers, each, self.measure(x, aux)[0], strict=True)
            each = [
                choose(
                    allowed, new, Measured(unknown, old.size, jnp.full_like(old.excess, jnp.inf))
                )
                if reads
                else old
                for reads, old, new in known
            ]
        return jnp.where(allowed, value, jnp.inf), each, allowed, aux

    def with_gradients(self, domain: Domain, points: Array, in_tile: bool) -> Evaluated:
        """Evaluate (dim, n) points, of which there are few. A fit has one, or its differences."""
        x = jax.tree.leaves(domain.decode(points, axis=-1))
        if domain.has_gradients:
            (values, aux, *terms), slopes = (by_tile if in_tile else by_vmap)(self._derivative, x)
        else:
            values, aux, *terms = by_vmap(self._whole, x, None)
        found = Evaluated(pinned(values), None, aux=aux)
        if not terms:
            return found._replace(gradients=domain.slopes(points, slopes))
        first = jax.tree.map(lambda leaf: leaf[..., 0], terms[0])

        def normal_equations(jacobian: Array) -> tuple[Array, Array]:
            known = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
            return first.normal_equations(known, row_products)

        if not domain.has_gradients:
            gradient, curvature = normal_equations((terms[0].flat[:, 1:] - terms[0].flat[:, :1]).T)
            return found._replace(gradients=gradient, curvature=curvature)
        point = points[:, 0]
        sizes = domain.size_at(point)[:, None]
        jacobian = sizes * _jacobian(domain, point, [leaf[..., 0] for leaf in slopes])

        def mended(carry: Any) -> Any:
            rough = sizes * self._differences(domain, carry[0])
            filled = jnp.where(jnp.isfinite(jacobian), jacobian, rough)
            return -carry[0], normal_equations(filled)  # XLA would hoist what reads no change.

        # One infinite slope or datum, as in t**p at t = 0, makes NaN of every variable's slope.
        exact = first.normal_equations(jacobian, row_products)
        has_gaps = jnp.isfinite(values[0]) & ~jnp.all(jnp.isfinite(exact[0]))
        _, (gradient, curvature) = when_cheap(has_gaps, mended, (point, exact))
        return found._replace(gradients=gradient / sizes, curvature=curvature)

    def _differences(self, domain: Domain, point: Array) -> Array:
        """Estimate a fit's (dim, m) Jacobian from values."""
        probed = probes(domain, point)
        flat = by_vmap(self._whole, jax.tree.leaves(domain.decode(probed, axis=-1)), None)[2].flat
        return (flat[:, 1:] - flat[:, :1]).T / (jnp.diagonal(probed[:, 1:]) - point)[:, None]

    def linearized(self, domain: Domain, point: Array) -> tuple[Terms, Array]:
        """A fit's terms at one point, and their (dim, m) derivatives in the coordinates."""
        (*_, terms), slopes = self._derivative(jax.tree.leaves(domain.decode_one(point)))
        return terms, _jacobian(domain, point, slopes)

    def residuals_at(self, domain: Domain, points: Array, key: Array) -> tuple[Terms, Array]:
        """A fit's terms at (dim, n) points, and each one's column of residuals and constraints.

        A point that a guard bars has NaN.
        """

        def one(x: list[Array]) -> tuple[Terms, Array]:
            inputs, allowed = (self._whole, x, key if self.noisy else None), self.measure(x)[1]
            call = Traced.__call__
            _, aux, terms = call(*inputs) if allowed is None else only_where(allowed, call, *inputs)
            column = terms.flat if allowed is None else jnp.where(allowed, terms.flat, jnp.nan)
            if each := self.measure(x, aux)[0]:
                rows = _constraints.arrange(each, domain.inequalities, domain.equalities, jnp)
                column = jnp.concatenate([column, rows])
            return terms, column

        return jax.vmap(one, -1, -1)(jax.tree.leaves(domain.decode(points, axis=-1)))

    @property
    def _derivative(self) -> Traced:
        assert self.derivative is not None
        return self.derivative.replace(numbers=tuple(jax.tree.leaves(self.value)))

    def batch(
        self, domain: Domain, points: Array, keys: Array | None, in_tile: bool = False
    ) -> Evaluated:
        """Evaluate (dim, n) points. `in_tile` says that `over_runs` evaluates the caller."""
        if any(self.guards):  # The guards and the objective must see the very same numbers.
            x = jax.tree.leaves(domain.decode(pinned(points), axis=-1))
            values, each, called, aux = jax.vmap(self.one, -1, -1)(x, keys)
        else:
            x = jax.tree.leaves(domain.decode(points, axis=-1))
            evaluate = by_tile if in_tile else by_platform if self.uses_lanes else by_vmap
            called = None
            values, aux = evaluate(self.value, x, keys)
            each = [] if self.constraints is None else evaluate(self.constraints, x, aux)
        apart = None
        if each and domain.constraint_rows:
            apart = pinned(_constraints.arrange(each, domain.inequalities, domain.equalities, jnp))
        found = Evaluated(pinned(values), jax.tree.map(pinned, summed(each)), called, apart, aux)
        if values.ndim == 1:
            return found
        return found._replace(values=jnp.max(found.values, axis=0), objectives=found.values)


def _jacobian(domain: Domain, point: Array, slopes: list[Array]) -> Array:
    """From an array for each leaf, with the residuals on its last axis."""
    return domain.slopes(
        jnp.broadcast_to(point[:, None], (domain.dim, slopes[0].shape[-1])), slopes
    )


def _aux_array(leaf: object) -> Array:
    if not (is_numeric(leaf) or isinstance(leaf, bool)):
        raise TypeError(f"a JAX objective's aux must hold numbers and arrays, got {leaf!r}")
    array = meshes.gathered(jnp.asarray(exact.for_jax("aux", leaf)))
    return array.astype(array.dtype)  # A loop cannot carry a weak type.


def _typed(key: Array) -> Array:
    return jax.random.wrap_key_data(key, impl="threefry2x32")


def _trace(what: str, call: Callable[[], Any], has_args: bool = False) -> PyTree:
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
            f"the objective as jaxeda.host(fun){hint}"
        ) from error

"""Whether a traced function uses a mesh of the user's, or only carries one in its types."""

from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal, Var
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from . import meshes
from .jaxprs import AnyJaxpr, body_of, constants_of, map_nested, nested, rebuilt

_SPREADING = "shard_map", "sharding_constraint", "reshard"


def mesh_of(jaxprs: list[Any], arrays: Any) -> Mesh | None:
    """The mesh that their operations name, or over which their arrays are split."""
    named = [mesh for jaxpr in jaxprs for mesh in _meshes(jaxpr)]
    found = [getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(arrays)]
    places = [place for place in found if isinstance(place, NamedSharding)]
    if not named and all(place.is_fully_replicated for place in places):
        return None
    known = *named, *(place.mesh for place in places), jax.sharding.get_mesh()
    return next((mesh for mesh in known if isinstance(mesh, Mesh) and not mesh.empty), None)


def _meshes(jaxpr: AnyJaxpr) -> Iterator[Any]:
    for constant in constants_of(jaxpr):
        place = (
            None if isinstance(constant, jax.core.Tracer) else getattr(constant, "sharding", None)
        )
        if isinstance(place, NamedSharding) and not place.is_fully_replicated:
            yield place.mesh
    for equation in body_of(jaxpr).eqns:
        if equation.primitive.name in _SPREADING and not _only_names_the_mesh(equation):
            found = (getattr(value, "mesh", value) for value in equation.params.values())
            yield from (mesh for mesh in found if isinstance(mesh, Mesh | AbstractMesh))
        for inner in nested(equation):
            yield from _meshes(inner)


def _only_names_the_mesh(equation: JaxprEqn) -> bool:
    """JAX adds such an operation where a constant meets an array of the mesh."""
    if equation.primitive.name != "reshard":
        return False
    return not any(map(_is_split, (*equation.invars, *equation.outvars)))


def _is_split(atom: Any) -> bool:
    return meshes.is_split(atom.aval.sharding)


def freed_from_mesh(jaxpr: AnyJaxpr) -> Any:
    """Without an explicit mesh that it does not use, so that it can also run inside `shard_map`."""
    body = body_of(jaxpr)
    ends = *body.constvars, *body.invars, *body.outvars
    named = jax.sharding.get_abstract_mesh(), *(atom.aval.sharding.mesh for atom in ends)
    is_split = any(map(_is_split, ends))
    if is_split or not any(mesh.explicit_axes for mesh in named) or any(_meshes(jaxpr)):
        return jaxpr
    with jax.sharding.use_abstract_mesh(nowhere := AbstractMesh((), ())):
        context = body_of(jax.make_jaxpr(jax.lax.neg)(0)).eqns[0].ctx
    return _freed(jaxpr, NamedSharding(nowhere, PartitionSpec()), context)


def _freed(jaxpr: AnyJaxpr, nowhere: NamedSharding, context: Any) -> AnyJaxpr:
    body, renamed = body_of(jaxpr), dict[Any, Any]()

    def freed(atom: Literal | Var) -> Literal | Var:
        plain = atom.aval.update(sharding=nowhere) if hasattr(atom.aval, "sharding") else atom.aval
        if isinstance(atom, Literal):
            return Literal(atom.val, plain)
        return renamed.setdefault(atom, Var(plain))

    def operation(equation: JaxprEqn) -> dict[str, Any]:
        if _only_names_the_mesh(equation):
            return {"primitive": jax.lax.copy_p, "params": {}}
        own = map_nested(lambda inner: _freed(inner, nowhere, context), equation)
        return {"params": {k: None if isinstance(v, NamedSharding) else v for k, v in own.items()}}

    equations = [
        item.replace(
            invars=list(map(freed, item.invars)),
            outvars=list(map(freed, item.outvars)),
            **operation(item),
            ctx=context,
        )
        for item in body.eqns
    ]
    names = "constvars", "invars", "outvars"
    ends = {name: list(map(freed, getattr(body, name))) for name in names}
    return rebuilt(jaxpr, None, eqns=equations, **ends)

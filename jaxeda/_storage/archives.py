"""States on disk: a safetensors file with a format version, notes in JSON, and a checksum."""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._base.nesting import check_depth
from .._base.numeric import is_key
from .._base.struct import PyTree
from .._domain.domain import Domain
from .files import atomic_write, remove_drafts
from .migration import migrated, tags
from .paths import name_of

_T = TypeVar("_T")
# `migration` brings the arrays of earlier versions up to date.
VERSIONS = {"state": 7, "checkpoint": 9}
_IDLE_DRAFT = 60  # Seconds.
_OTHER_KIND = {
    "state": "a checkpoint of minimize; pass it as checkpoint=",
    "checkpoint": "a single state; open it with jaxeda.load",
}


def save(path: str | os.PathLike[str], state: PyTree) -> None:
    """Write a state to a file. The write is atomic.

    Args:
        path: the file to write.
        state: a `State`, a batch of them, or any pytree of arrays.

    Examples:
        >>> state = jaxeda.UMDAc(32).init(0, jaxeda.Box(-5, 5, shape=2))
        >>> jaxeda.save("run.state", state)
    """
    check_depth(state=state)
    notes = {
        "spaces": _spaces(state),
        "warm": [domain.warm for domain in _domains(state)],
        "searches": tags(state),
    }
    write(Path(path), "state", named_arrays(state), notes)
    remove_drafts(Path(path), _IDLE_DRAFT)


def load(path: str | os.PathLike[str], like: _T) -> _T:
    """Read what `save` wrote.

    Args:
        path: the file to read.
        like: a pytree with the same structure, such as a fresh state from `init`.

    Returns:
        The saved arrays, in the structure of `like`.

    Raises:
        ValueError: if the file is damaged, or does not match `like`.

    Examples:
        >>> jaxeda.save("counts.state", {"counts": np.arange(3)})
        >>> jaxeda.load("counts.state", like={"counts": np.zeros(3, int)})["counts"].tolist()
        [0, 1, 2]
    """
    check_depth(like=like)
    arrays, notes = read(Path(path), "state")
    remove_drafts(Path(path), _IDLE_DRAFT)
    if notes.get("spaces") != _spaces(like):
        raise ValueError(
            f"{path} does not match `like`: its space is {notes.get('spaces')}, not {_spaces(like)}"
        )

    # Whether there was an x0 is static, yet it belongs to the run and not to `like`.
    flags = notes.get("warm")
    if not isinstance(flags, list) or list(map(type, flags)) != [bool] * len(_domains(like)):
        raise ValueError(f"{path} is damaged: its notes cannot be read")
    warm = iter(flags)
    like = jax.tree.map(
        lambda node: node.replace(warm=next(warm)) if _is_domain(node) else node,
        like,
        is_leaf=_is_domain,
    )

    arrays, _ = migrated(arrays, like, path, notes)

    def as_like(old: Any, new: Any) -> Any:
        if is_key(old):
            return jax.random.wrap_key_data(new, impl=jax.random.key_impl(old))
        if isinstance(old, jax.Array):
            return jnp.asarray(new)
        return new.astype(old.dtype) if isinstance(old, np.ndarray) else type(old)(new[()])

    with jax.enable_x64(True):
        return jax.tree.map(as_like, like, fill(like, arrays, f"{path} does not match `like`"))


def _spaces(tree: PyTree) -> list[str]:
    return [domain.describe() for domain in _domains(tree)]


def _is_domain(node: object) -> bool:
    return isinstance(node, Domain)


def _domains(tree: PyTree) -> list[Domain]:
    return list(filter(_is_domain, jax.tree.leaves(tree, is_leaf=_is_domain)))


def named_arrays(tree: PyTree) -> dict[str, np.ndarray]:
    arrays = {}
    for keys, leaf in jax.tree.leaves_with_path(tree):
        name = name_of(keys) or "."
        array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        if not (array.dtype == bool or jnp.issubdtype(array.dtype, jnp.number)):
            raise TypeError(f"only arrays of numbers can be saved; {name} is {leaf!r}")
        arrays[name] = array.astype(_native(array.dtype), order="C")
    return arrays


def _native(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.isnative else dtype.newbyteorder("=")


def _is_storable(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf" and dtype.type.__module__ == "numpy" and dtype.itemsize <= 8


def fill(like: PyTree, arrays: dict[str, np.ndarray], complaint: str) -> PyTree:
    """The arrays in the structure of `like`, whose names, shapes and dtypes they must have."""
    expected = named_arrays(like)

    def form(array: np.ndarray | None) -> str:
        return "nothing" if array is None else f"{array.dtype}{list(array.shape)}"

    if arrays and arrays.keys().isdisjoint(expected):
        raise ValueError(
            f"{complaint}: it holds another structure, with {', '.join(sorted(arrays)[:3])} and "
            "so on; give a value of the same kind as the one that was saved"
        )
    for name in expected | arrays:
        if form(arrays.get(name)) != form(expected.get(name)):
            raise ValueError(
                f"{complaint}: for {name} it has {form(arrays.get(name))}, "
                f"not {form(expected.get(name))}; use the same algorithm, sizes and dtype"
            )
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in expected])


def digest(arrays: dict[str, np.ndarray], text: str = "") -> str:
    total = hashlib.sha256(text.encode())
    for name, array in sorted(arrays.items()):
        total.update(f"{name} {array.dtype} {list(array.shape)}".encode())
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def write(path: Path, kind: str, arrays: dict[str, np.ndarray], notes: dict[str, Any]) -> None:
    import safetensors.numpy

    types = {
        name: array.dtype.name for name, array in arrays.items() if not _is_storable(array.dtype)
    }
    arrays = arrays | {name: arrays[name][..., None].view(np.uint8) for name in types}
    text = json.dumps(notes | {"types": types} if types else notes, sort_keys=True)
    header = {
        "jaxeda": kind,
        "version": str(VERSIONS[kind]),
        "notes": text,
        "sha256": digest(arrays, text),
    }
    with atomic_write(path) as file:
        file.write(safetensors.numpy.save(arrays, header))


def read(path: Path, kind: str) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    import safetensors

    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = file.metadata() or {}
            arrays = {name: np.array(file.get_tensor(name)) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged, or was not written by jaxeda ({error})") from None
    if header.get("jaxeda") not in _OTHER_KIND:
        raise ValueError(f"{path} is damaged, or was not written by jaxeda")
    if header["jaxeda"] != kind:
        raise ValueError(f"{path} holds {_OTHER_KIND[kind]}")
    if header.get("version") not in [str(n + 1) for n in range(VERSIONS[kind])]:
        raise ValueError(
            f"{path} has format {header.get('version')!r}; it is damaged, or needs a newer jaxeda"
        )
    if header.get("sha256") != digest(arrays, header.get("notes", "")):
        raise ValueError(f"{path} is damaged: its checksum is wrong")
    with contextlib.suppress(KeyError, ValueError, TypeError, AttributeError, RecursionError):
        if isinstance(notes := json.loads(header["notes"]), dict):
            for name, kind in notes.pop("types", {}).items():
                arrays[name] = arrays[name].view(jnp.dtype(kind))[..., 0]
            return arrays, notes | {"format": int(header["version"])}
    raise ValueError(f"{path} is damaged: its notes cannot be read")

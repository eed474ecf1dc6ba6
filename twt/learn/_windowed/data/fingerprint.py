"""Recognising the equation that a surrogate was trained on."""

import dataclasses
import json
import math
from collections import OrderedDict, namedtuple
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...._base.arrays import cast
from ...._base.identity import hashable
from ...._model.dynamics import Dynamics
from ...._model.grid import Grid
from ...._model.parameters import unwrap

PROBES = 64
_ROUND_OFF = 1e-5  # of a field in float32
_TURN = 1e-3  # of a change by one radian: the round-off of an angle that has turned many times
_FIELDS = ("t", "x", "u", "rates", "outputs")


@dataclasses.dataclass(frozen=True)
class Fingerprint:
    """The field and the output of an equation, at points from the training data.

    It is held as JSON text, which JAX treats as one constant and which casting leaves alone.
    """

    text: str = dataclasses.field(repr=False)

    def distance(self, dynamics: Dynamics, params: PyTree = None) -> float:
        """The relative difference between `dynamics` and the equation trained on.

        It is the worst over the components of the field and the output: round-off in float32 for
        the same equation, and infinity for one that has other shapes or is not finite.

        Args:
            dynamics: The equation to compare.
            params: One module's parameters, needed only if they are a class with methods or hold
                functions. Their structure is used, and their numbers are not.
        """
        stored = json.loads(self.text)
        t, x, u, *expected = (np.array(stored[name], np.float32) for name in _FIELDS)
        values = _rebuild(stored["params"])
        try:
            if params is not None:
                arrays, rest = eqx.partition(params, eqx.is_array_like)
                leaves = jax.tree.leaves(eqx.filter(values, eqx.is_array))
                values = eqx.combine(jax.tree.structure(arrays).unflatten(leaves), rest)
            found = _evaluate(
                dynamics, *cast((t, x, u, _with_flags(values)), jnp.result_type(float))
            )
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            if params is None and _lacks_code(stored["params"]):
                raise ValueError(
                    "The parameters trained on held a class or a function, which a weights file "
                    "cannot. Pass `params`."
                ) from error
            return math.inf  # it takes other arguments
        return max(map(_difference, found, expected))


class EquationSamples(NamedTuple):
    """An equation, and arguments for it that each have a leading axis of probes."""

    dynamics: Dynamics
    t: Any
    x: Any
    u: Any
    params: PyTree

    def fingerprint(self) -> Fingerprint:
        arrays = (self.t, self.x, self.u, *_evaluate(*self._traceable()))
        stored = {name: np.asarray(a).tolist() for name, a in zip(_FIELDS, arrays, strict=True)}
        params = _describe(self.params)
        return Fingerprint(json.dumps(stored | {"params": params}))

    def depends_on_time(self, grid: Grid) -> bool:
        """Whether the field or the output changes along the grid."""
        return bool(_varies(self._traceable(), grid))

    def is_odd(self) -> bool:
        """Whether negating the state and the input negates the field and the output."""
        mirrored = _evaluate(*self._traceable()._replace(x=-self.x, u=-self.u))
        pairs = zip(_evaluate(*self._traceable()), mirrored, strict=True)
        return all(_difference(plain, -other) < _ROUND_OFF for plain, other in pairs)

    def angles(self) -> tuple[int, ...]:
        """The states that matter to the field and the output, but not by whole turns."""
        plain = _evaluate(*self._traceable())

        def change(state: int, shift: float) -> float:
            x = np.asarray(self.x) + np.float32(shift) * (np.arange(self.x.shape[1]) == state)
            return max(map(_difference, _evaluate(*self._traceable()._replace(x=x)), plain))

        states = range(self.x.shape[1])
        return tuple(n for n in states if change(n, 2 * np.pi) < _TURN * min(1, change(n, 1)))

    def _traceable(self) -> "EquationSamples":
        return self._replace(params=_with_flags(self.params))


def _with_flags(params: PyTree) -> PyTree:
    """A flag that is the same at all points becomes a `bool` again, for a field that uses `if`."""

    def collapse(leaf: Any) -> Any:
        is_flag = eqx.is_array(leaf) and leaf.dtype == bool and leaf.ndim == 1
        return bool(leaf[0]) if is_flag and (leaf == leaf[0]).all() else leaf

    return hashable(jax.tree.map(collapse, params))


@eqx.filter_jit
@eqx.filter_vmap(in_axes=(None, 0, 0, 0, eqx.if_array(0)))
def _evaluate(dynamics: Dynamics, t: Array, x: Array, u: Array, params: PyTree) -> Any:
    params = unwrap(params)
    rates, outputs = dynamics.field(t, x, u, params), dynamics.output(t, x, params)
    return jnp.asarray(rates, x.dtype), jnp.asarray(outputs, x.dtype)


@eqx.filter_jit
def _varies(probes: EquationSamples, grid: Grid) -> Array:
    def at(t: Array) -> Any:
        return _evaluate(*probes._replace(t=jnp.full_like(probes.t, t)))

    values = jax.lax.map(at, grid.ts(probes.t.dtype))
    return jnp.stack([(value != value[0]).any() for value in values]).any()


def _difference(found: Any, expected: Any) -> float:
    found, expected = np.asarray(found), np.asarray(expected)
    if found.shape != expected.shape or not np.isfinite(found).all():
        return math.inf
    size = np.maximum(np.linalg.norm(found, axis=0), np.linalg.norm(expected, axis=0))
    return float(np.max(np.linalg.norm(found - expected, axis=0) / np.where(size > 0, size, 1)))


def _describe(tree: PyTree) -> Any:
    """A pytree as JSON. A class is reduced to its attributes, since a file may hold no code."""
    if eqx.is_array(tree):
        return {"array": np.asarray(tree).tolist(), "dtype": tree.dtype.name}
    if tree is None or isinstance(tree, str):
        return {"text": tree}
    children = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    if not all(path for path, _ in children):
        return {"text": None, "code": True}
    keys = [getattr(key, "key", getattr(key, "name", None)) for (key,), _ in children]
    values = [_describe(child) for _, child in children]
    if isinstance(tree, dict):
        return {"keys": [k if isinstance(k, int) else str(k) for k in keys], "values": values}
    named = all(isinstance(key, str) for key in keys)
    code = type(tree) not in (list, tuple)
    return {"attributes": keys if named else [], "values": values, "code": code}


def _lacks_code(node: dict[str, Any]) -> bool:
    return node.get("code", False) or any(map(_lacks_code, node.get("values", [])))


def _rebuild(node: dict[str, Any]) -> PyTree:
    if "array" in node:
        dtype = {"f": np.float32, "b": np.bool_}.get(node["dtype"][0], np.int32)
        return np.array(node["array"], dtype)
    if "text" in node:
        return node["text"]
    values = [_rebuild(child) for child in node["values"]]
    if "keys" in node:
        return OrderedDict(zip(node["keys"], values, strict=True))
    if node["attributes"]:
        return namedtuple("Params", node["attributes"], rename=True)(*values)
    return tuple(values)

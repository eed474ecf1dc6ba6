"""A hash of what traced functions compute, with every constant that they read."""

import enum
import hashlib
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from .arrays import is_traced
from .jaxprs import unwrapped


class Digest:
    """Equal for two traces of the same computation, whatever objects the tracing made."""

    def __init__(self) -> None:
        self._hash = hashlib.blake2b(digest_size=16)

    def text(self) -> str:
        return self._hash.hexdigest()

    def add_trace(self, closed: Any, arrays: list[Any]) -> None:
        """Add a jaxpr that closes over some of the traced `arrays`, and which those are."""
        places = {id(array): place for place, array in enumerate(arrays)}
        self.add([closed, [places.get(id(each), -1) for each in closed.consts if is_traced(each)]])

    def add(self, value: Any) -> None:
        """Add a jaxpr, or a constant or a parameter in one."""
        if hasattr(value, "eqns"):
            self._add_jaxpr(value)
        elif isinstance(value, tuple | list):
            self._add_text(len(value))
            for item in value:
                self.add(item)
        elif isinstance(value, numbers.Number | str | np.dtype | enum.Enum):
            self._add_text(value)
        elif hasattr(type(value), "__array__") and not is_traced(value):
            self._add_array(value)

    def _add_text(self, *values: Any) -> None:
        self._hash.update(repr(values).encode())

    def _add_array(self, array: Any) -> None:
        if not getattr(array, "is_fully_addressable", True):
            array = array.addressable_data(0)
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                array = jax.random.key_data(array)
        self._add_text(array.shape, array.dtype)
        self._hash.update(np.asarray(array).tobytes())

    def _add_jaxpr(self, closed: Any) -> None:
        jaxpr, numbering = unwrapped(closed), {}

        def add_atoms(atoms: Sequence[Any]) -> None:
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self.add(atom.val)
                else:
                    self._add_text(numbering.setdefault(atom, len(numbering)))

        self.add(getattr(closed, "consts", ()))
        add_atoms([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self._add_text(equation.primitive.name)
            self.add(list(equation.params.values()))
            add_atoms([*equation.invars, *equation.outvars])
        add_atoms(jaxpr.outvars)

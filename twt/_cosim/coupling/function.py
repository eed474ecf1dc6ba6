"""A coupling that is any function of the time and the outputs."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from ..._base.arrays import is_traced
from ..._base.digest import Digest
from ..._base.indices import check_indices
from ..._model.coupling import Diffusive, Linear
from ..._model.errors import refusal
from ..._model.modules import SINGLE_TYPE, Modules
from ..._model.system import System
from .base import Arrays, Couple, Feed, HostCoupling
from .layout import Blocks, Layout
from .stages import Stages


class Function(HostCoupling):
    """Any `coupling(t, ys)`. Nothing is known of its structure, so everything is iterated."""

    def __init__(self, system: System, layout: Layout, y0: Arrays, t0: float) -> None:
        self._layout = layout
        self.stages = Stages(before=[], iterated=list(y0), after=[])
        self.iterated = dict.fromkeys(layout.channels, slice(None))
        compiled = None
        if not (apply := _built_in(system.coupling, y0)) and not _stays_in_numpy(system, y0, t0):
            compiled = _compiled(system, y0)
        if compiled:
            self._apply, self.inputs = compiled
        else:
            self._apply = apply or _by_sample(system)
            us = self._apply(np.array([t0]), {key: y[:, None] for key, y in y0.items()})
            self.inputs = {key: u.shape[2] for key, u in us.items()}

    def over(self, ts: np.ndarray, ends_at_jump: bool = False) -> Couple:
        def couple(ys: Blocks, keys: Sequence[str]) -> Arrays:
            return self._apply(ts, {key: self._layout.view(ys, key) for key in self.inputs})

        return couple

    def feed(self, key: str, ts: np.ndarray, from_left: bool) -> Feed:
        def inputs(outputs: Callable[[str], np.ndarray]) -> np.ndarray:
            ys = {each: outputs(each).swapaxes(0, 1) for each in self.inputs}
            return self._apply(ts, ys)[key].swapaxes(0, 1)

        return inputs


_Apply = Callable[[np.ndarray, Arrays], Arrays]


def _built_in(coupling: Any, y0: Arrays) -> _Apply | None:
    """The built-in couplings, which then need no compilation."""
    if list(y0) != [SINGLE_TYPE] or type(coupling) not in (Diffusive, Linear):
        return None
    coupling._check_shape(*y0[SINGLE_TYPE].shape)
    if isinstance(coupling, Diffusive):
        k = np.atleast_2d(np.asarray(coupling.k, float))[:, None]
        return lambda ts, ys: {key: k * (y.sum(0) / len(y) - y) for key, y in ys.items()}
    if not isinstance(W := coupling.W, sparse.JAXSparse):
        W = np.asarray(W, float)
    elif isinstance(W, sparse.BCOO) and W.n_sparse == 2 and isinstance(W.data, np.ndarray):
        W = scipy.sparse.csr_array((np.asarray(W.data), tuple(np.asarray(W.indices).T)), W.shape)
    else:
        return None
    return lambda ts, ys: {k: (W @ y.reshape(len(y), -1)).reshape(y.shape) for k, y in ys.items()}


def _stays_in_numpy(system: System, y0: Arrays, t0: float) -> bool:
    try:
        with jax.enable_x64(True), np.errstate(all="ignore"):
            us = system.coupling(t0, Modules(system).as_given({k: y.copy() for k, y in y0.items()}))
    except Exception:  # it may need JAX's arrays, and otherwise it raises again
        return False
    return not any(isinstance(u, jax.Array) for u in jax.tree.leaves(us))


class _Parts(eqx.Module):
    """What `Modules.couple` reads of a system."""

    dynamics: Any
    x0: Any
    params: Any
    coupling: Any


def _couple(coupling: Any, typed: bool, t: Any, ys: Mapping[str, Any]) -> Any:
    dynamics = dict.fromkeys(ys) if typed else None
    parts = _Parts(dynamics=dynamics, x0=np.zeros(()), params=None, coupling=coupling)
    return Modules(parts).couple(t, dict(ys))


def _compiled(system: System, y0: Arrays) -> tuple[_Apply, dict[str, int]] | None:
    """The coupling and the widths of its results, if JAX can trace it."""
    typed = isinstance(system.dynamics, dict)
    with jax.enable_x64(True):
        try:
            couple = functools.partial(_couple, system.coupling, typed)
            jaxpr, shapes = jax.make_jaxpr(couple, return_shape=True)(0.0, y0)
        except TypeError:  # as JAX's errors are, for NumPy calls, `if` and assignment to items
            return None
        if any(map(is_traced, jaxpr.consts)):
            raise refusal()
        check_indices("coupling", jaxpr)
    (digest := Digest()).add(jaxpr)  # so that a changed global compiles again
    arrays, rest = eqx.partition(system.coupling, eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    static = structure, tuple(leaves), typed, digest.text()

    def apply(ts: np.ndarray, ys: Arrays) -> Arrays:
        with jax.enable_x64(True):
            return {key: np.asarray(u) for key, u in _over_time(static, arrays, ts, ys).items()}

    return apply, {key: u.shape[1] for key, u in shapes.items()}


@functools.partial(jax.jit, static_argnums=0)  # eqx.filter_jit takes three times as long to call
def _over_time(static: Any, arrays: Any, ts: Any, ys: Any) -> Any:
    structure, leaves, typed, _ = static
    couple = functools.partial(_couple, eqx.combine(arrays, structure.unflatten(leaves)), typed)
    return jax.vmap(couple, (0, 1), 1)(jnp.asarray(ts), ys)


def _by_sample(system: System) -> _Apply:
    """For a coupling in plain Python or NumPy."""
    modules = Modules(system)

    def at(t: float, ys: Arrays) -> Arrays:
        returned = system.coupling(t, modules.as_given(ys))
        us = modules.by_type(returned, "coupling(t, ys)")
        return modules.checked_inputs({key: np.asarray(u) for key, u in us.items()}, ys)

    def apply(ts: np.ndarray, ys: Arrays) -> Arrays:
        with jax.enable_x64(True):
            us = [
                at(t, {k: y[:, n].copy() for k, y in ys.items()}) for n, t in enumerate(ts.tolist())
            ]
        return {key: np.stack([each[key] for each in us], 1, dtype=float) for key in ys}

    return apply

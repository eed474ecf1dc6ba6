"""The coupling over a whole window, on NumPy arrays."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse

from ..._base.arrays import is_traced
from ..._base.as_given import as_given
from ..._base.digest import Digest
from ..._base.indices import check_indices
from ..._core.axes import from_time_major, to_time_major
from ..._model.coupling import Diffusive, Linear
from ..._model.modules import SINGLE_TYPE, Modules
from ..._model.system import System
from ..._model.wiring.coupling import Wiring
from ..._model.wiring.signal import Signal, jump_times
from ..._solve.transformed import refusal
from .layout import Blocks, Layout
from .stages import Stages, on_or_between_cycles, stages_of

Arrays = dict[str, np.ndarray]
# From the outputs to the inputs of the given types, each `(modules, points, inputs)`.
Couple = Callable[[Blocks, Sequence[str]], Arrays]


class Link(NamedTuple):
    """A wire from an output: the input is `gain * output + offset`."""

    key: str
    input: int
    gain: float
    offset: float


class HostCoupling(abc.ABC):
    stages: Stages
    inputs: dict[str, int]  # how many each type has
    iterated: dict[int, Any]  # the rows of each block that the fixed point is sought in
    unwired: tuple[str, ...] = ()  # inputs that keep their start values
    links: dict[tuple[str, int], list[Link]] | None = None  # by output, if they are known

    def readers(self, key: str, output: int) -> list[tuple[str, int]]:
        """The inputs that an output may feed."""
        if self.links is None:
            return [(each, n) for each, count in self.inputs.items() for n in range(count)]
        return [(link.key, link.input) for link in self.links.get((key, output), ())]

    @abc.abstractmethod
    def over(self, ts: np.ndarray, ends_at_jump: bool = False) -> Couple:
        """The coupling at the times `ts`."""

    def drives(self, ts: np.ndarray) -> Arrays:
        """The known functions of time, by the input that they feed."""
        return {}

    def jumps(self, key: str) -> np.ndarray:
        """The times at which an input of that type is known to jump."""
        return np.empty(0)

    def feeding(self, key: str) -> Any:
        """An index of the outputs of that type which may feed an input."""
        return slice(None)

    def in_a_loop(self, keys: set[str]) -> list[str]:
        """Those of `keys` that may feed themselves through none but `keys`."""
        return sorted(keys)


def host_coupling(system: System, y0: Arrays, t0: float) -> HostCoupling:
    """`y0` holds typical outputs, `(modules, outputs)`."""
    layout = Layout({key: y.shape for key, y in y0.items()})
    if isinstance(system.coupling, Wiring):
        return _Wires(system.coupling, layout)
    return _Function(system, layout, y0, t0)


class _Wires(HostCoupling):
    def __init__(self, wiring: Wiring, layout: Layout) -> None:
        wired = {name: (1, outputs) for name, _, outputs in wiring.modules}
        if wired != {k: (n, rows.stop - rows.start) for k, (n, rows) in layout.places.items()}:
            raise ValueError("This coupling was built by twt.connect for other modules.")
        self.wiring, self.inputs = wiring, {name: inputs for name, inputs, _ in wiring.modules}
        self._drives_at = wiring.drives_at  # bound once, since that takes 0.1 ms
        self.unwired = wiring.unwired
        ends = np.cumsum(list(self.inputs.values()))
        self._rows = {
            name: slice(end - inputs, end)
            for (name, inputs), end in zip(self.inputs.items(), ends.tolist(), strict=True)
        }
        self._sources = np.array(wiring.sources, int)
        self._gains, self._offsets = (
            np.asarray(each, float)[:, None] for each in (wiring.gains, wiring.offsets)
        )
        owners = self._owners = [key for key, _ in layout.channels[1]]
        self.links = {}
        for key, rows in self._rows.items():
            for n, row in enumerate(range(rows.start, rows.stop)):
                if 0 <= (source := wiring.sources[row]) < len(owners):
                    link = Link(key, n, self._gains[row, 0], self._offsets[row, 0])
                    self.links.setdefault(layout.channels[1][source], []).append(link)
        read = {
            key: {n for n in wiring.sources[rows] if 0 <= n < len(owners)}
            for key, rows in self._rows.items()
        }
        self._feeds = {key: {owners[n] for n in each} for key, each in read.items()}
        self.stages = stages_of(self._feeds)
        cyclic = set(self.stages.iterated)
        fed_back = sorted({n for key in cyclic for n in read[key] if owners[n] in cyclic})
        self.iterated = {1: np.array(fed_back)} if fed_back else {}

    def over(self, ts: np.ndarray, ends_at_jump: bool = False) -> Couple:
        outputs = len(self._owners)
        sources = np.zeros((outputs + len(self.wiring.drives) + 1, len(ts)))
        sources[outputs:-1] = self._drives_at(ts)
        if ends_at_jump:
            sources[outputs:-1, -1:] = self._drives_at(ts[-1:], from_left=True)

        def couple(ys: Blocks, keys: Sequence[str]) -> Arrays:
            sources[:outputs] = ys[1][..., 0]
            us = (self._gains * sources[self._sources] + self._offsets).T[None]
            return {key: us[..., self._rows[key]] for key in keys}

        return couple

    def drives(self, ts: np.ndarray) -> Arrays:
        return dict(zip(self.wiring.driven, self._drives_at(ts), strict=True))

    def jumps(self, key: str) -> np.ndarray:
        drives = [n - len(self._owners) for n in self.wiring.sources[self._rows[key]]]
        signals = [self.wiring.drives[n] for n in drives if n >= 0]
        return np.concatenate([[], *(jump_times(s) for s in signals if isinstance(s, Signal))])

    def feeding(self, key: str) -> Any:
        own = [n for n, owner in enumerate(self._owners) if owner == key]
        return np.isin(own, self._sources)

    def in_a_loop(self, keys: set[str]) -> list[str]:
        return on_or_between_cycles(self._feeds, keys)


class _Function(HostCoupling):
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


_Apply = Callable[[np.ndarray, Arrays], Arrays]


def _built_in(coupling: Any, y0: Arrays) -> _Apply | None:
    """The built-in couplings, which then need no compilation."""
    if list(y0) != [SINGLE_TYPE] or type(coupling) not in (Diffusive, Linear):
        return None
    coupling._check_shape(*y0[SINGLE_TYPE].shape)
    if isinstance(coupling, Diffusive):
        k = np.atleast_2d(np.asarray(as_given(coupling.k), float))[:, None]
        return lambda ts, ys: {key: k * (y.sum(0) / len(y) - y) for key, y in ys.items()}
    if not isinstance(W := coupling.W, sparse.JAXSparse):
        W = np.asarray(as_given(W), float)
    elif isinstance(W, sparse.BCOO) and (entries := as_given(W.data)) is not W.data:  # from SciPy
        W = scipy.sparse.csr_array((entries, tuple(np.asarray(W.indices).T)), W.shape)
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


def closes_over_tracers(system: System) -> bool:
    """Whether the coupling is a function that reads a value which JAX is differentiating."""
    modules = Modules(system)
    members, x0 = modules.by_type(system.dynamics), modules.by_type(system.x0)
    ys = {key: jnp.ones((len(x0[key]), len(each.outputs or "y"))) for key, each in members.items()}
    try:
        jaxpr = jax.make_jaxpr(lambda t, ys: system.coupling(t, ys))(0.0, modules.as_given(ys))
    except Exception:  # it may be in NumPy, and otherwise the solve meets the error again
        return False
    return any(map(is_traced, jaxpr.consts))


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
    return from_time_major(jax.vmap(couple)(jnp.asarray(ts), to_time_major(ys)))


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

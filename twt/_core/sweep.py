"""The map `F` of the paper, over one window. Everything that needs `F` gets it here."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._base.arrays import as_real, is_traced
from .._model.coupling import Diffusive, Linear
from .._model.delays.history import Recall
from .._model.group import ModuleGroup
from .._model.modules import Modules, label
from .._model.system import System
from .axes import (
    Iterate,
    States,
    Waveforms,
    from_channel_major,
    to_channel_major,
    to_time_major,
)
from .delays import inputs_in_window
from .operators.base import AbstractOperator


class Sweep(eqx.Module):
    """`F(X)ᵢ = Sᵢ(θᵢ, gᵢ(X), x0ᵢ)`: couple the outputs, then let each operator respond."""

    system: System
    operators: dict[str, AbstractOperator]
    ts: Float[Array, " points"]
    recall: Recall | None = None  # of the outputs before this window, if there are delays

    def __call__(self, x: Iterate) -> tuple[Iterate, States]:
        ys, x1 = self.respond(self.inputs(x))
        return to_channel_major(ys), x1

    def inputs(self, x: Iterate) -> Waveforms:
        """The inputs that the outputs `x` induce, each in its operator's basis."""
        # These commute with any basis.
        if type(self.system.coupling) in (Diffusive, Linear) and self.recall is None:
            (size,) = {leaf.shape[1] for leaf in x.values()}
            return inputs_in_window(
                self.system, None, jnp.full(size, self.ts[0]), from_channel_major(x)
            )
        us = inputs_in_window(self.system, self.recall, self.ts, self.decode(x))
        return from_channel_major(self.encode(us))

    def respond(self, us: Waveforms) -> tuple[Waveforms, States]:
        """Every module's outputs and final state, each module on its own."""
        ys, x1, inputs = {}, {}, to_time_major(us)
        for key, group in Modules(self.system).groups.items():
            operator = self.operators[key]
            # Only where the trace key covers all of the user's code that runs.
            keyed = group.dynamics._trace_key and type(operator).__module__.startswith("twt.")
            apply = _apply_as_traced_before if keyed and is_traced(inputs[key]) else _apply
            ys[key], x1[key] = apply(operator, group, self.ts, inputs[key], key)
        return ys, x1

    def encode(self, samples: Waveforms) -> Iterate:
        encode = {key: jax.vmap(op.basis.encode) for key, op in self.operators.items()}
        return to_channel_major({key: encode[key](leaf) for key, leaf in samples.items()})

    def decode(self, x: Iterate) -> Waveforms:
        decode = {key: jax.vmap(op.basis.decode, (0, None)) for key, op in self.operators.items()}
        return {key: decode[key](leaf, len(self.ts)) for key, leaf in from_channel_major(x).items()}

    def outputs_at_start(self) -> Waveforms:
        """The outputs of the initial states, as waveforms of one sample."""
        modules = Modules(self.system)
        ys = modules.first_guess(self.ts[0], modules.groups)
        return {key: y[:, None] for key, y in ys.items()}

    def hold(self, ys: Waveforms) -> Waveforms:
        """The last sample of `ys`, held over this window."""
        return {key: jnp.repeat(leaf[:, -1:], len(self.ts), 1) for key, leaf in ys.items()}

    def final_states(self) -> States:
        """The states after a sweep from held outputs. Its shapes show which states are latent."""
        return self(self.held_guess())[1]

    def held_guess(self) -> Iterate:
        """The outputs of the initial states, held over this window."""
        return self.encode(self.hold(self.outputs_at_start()))

    def over(
        self, ts: Float[Array, " points"], x0: States | None = None, recall: Recall | None = None
    ) -> "Sweep":
        """The same sweep over another window, from the states `x0`. Delays need its `recall`."""
        system = self.system
        if x0 is not None:
            system = eqx.tree_at(lambda system: system.x0, system, Modules(system).as_given(x0))
        return Sweep(system=system, operators=self.operators, ts=ts, recall=recall)


def _apply(operator: AbstractOperator, group: ModuleGroup, ts: Array, us: Array, key: str) -> Any:
    outputs = jax.eval_shape(lambda: group.first_guess(ts[0], us.shape[-1])).shape[1]

    def one(x0: Array, params: PyTree, us: Array) -> Any:
        answer = operator(group.dynamics, ts, x0, us, params)
        name = f"`{label('operator', key)}` ({type(operator).__name__})"
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise ValueError(f"{name} must return a pair (ys, x1), got {type(answer).__name__}.")
        returned = label("operator", key) + "(...)"
        ys, x1 = (None if part is None else as_real(part, x0.dtype, returned) for part in answer)
        if ys is None or ys.shape != (len(us), outputs):
            raise ValueError(
                f"{name} must return `ys` of shape {(len(us), outputs)}, a row for each row of "
                f"`us` and the first sample included, got {getattr(ys, 'shape', None)}."
            )
        if x1 is not None and x1.shape != x0.shape:
            raise ValueError(f"{name} must return `x1` of shape {x0.shape}, got {x1.shape}.")
        return ys, x1

    return group.map(one, us, axis=1)


# Solves, gradients and spectra of one system then share a trace, and its derivatives.
_apply_as_traced_before = eqx.filter_jit(_apply)

"""The causal form: a network of filters, between the module's units and its own."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import namespace
from .filters import FilterBank
from .first_state import FirstState
from .network import AbstractNetwork, CausalNetwork, Layers
from .state_space import Member, StateSpace


class CausalLayout(eqx.Module):
    """The sizes of a causal model's arrays."""

    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    values: int = eqx.field(static=True)  # numbers in a module's `x0` and `params`
    components: int = eqx.field(static=True)  # of those, that vary independently
    degree: int = eqx.field(static=True)  # of the polynomials in these components
    modes: int = eqx.field(static=True)
    pairs: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    # Of a `CausalNetwork`:
    drives: int = eqx.field(static=True, default=0)  # from the first network to the inner filters
    inner_modes: int = eqx.field(static=True, default=0)
    inner_pairs: int = eqx.field(static=True, default=0)
    depth: int = eqx.field(static=True, default=1)  # of the second network
    # Of a `StateSpace`:
    members: int = eqx.field(static=True, default=0)

    @property
    def terms(self) -> int:
        return math.comb(self.components + self.degree, self.degree)

    @property
    def features(self) -> int:
        return self.inputs + self.modes + self.pairs + self.components


class Scaling(eqx.Module):
    """From the module's units to numbers of order 1. It works on NumPy's arrays and on JAX's."""

    u_centre: Float[Any, " inputs"]
    u_scale: Float[Any, " inputs"]
    y_centre: Float[Any, " outputs"]
    y_scale: Float[Any, " outputs"]
    is_logarithmic: Float[Any, " values"]
    centre: Float[Any, " values"]
    projection: Float[Any, "values components"]

    def inputs(self, us: Any) -> Any:
        return (us - self.u_centre) / self.u_scale

    def components(self, values: Any) -> Any:
        xp, logarithmic = namespace(values), self.is_logarithmic > 0
        values = xp.where(logarithmic, xp.log(xp.where(logarithmic, values, 1)), values)
        return (values - self.centre) @ self.projection


class CausalModel(eqx.Module):
    """Its state holds the components of `x0` and `params`, the filters, and the last outputs.

    Before the first sample, the first filter's entry is 1 if those outputs are to be started from.
    """

    scaling: Scaling
    network: AbstractNetwork
    layout: CausalLayout
    first_state: FirstState | None = None

    def initial_states(
        self, values: Float[Any, "modules values"], ys: Float[Any, "modules outputs"] | None = None
    ) -> Float[Any, "modules _"]:
        xp, z = namespace(values), self.scaling.components(values)
        filters = xp.tile((xp.arange(self.network.states) == 0) & (ys is not None), (len(z), 1))
        ys = xp.tile(self.scaling.y_centre, (len(z), 1)) if ys is None else ys
        return xp.concatenate([z, filters, ys], 1)

    def __call__(self, state: Array, us: Float[Array, "samples inputs"]) -> tuple[Array, Array]:
        scaling, us = self.scaling, self.scaling.inputs(us)
        z, filters, y = jnp.split(state, [self.layout.components, len(state) - self.layout.outputs])
        if self.first_state is not None:
            wanted = (y - scaling.y_centre) / scaling.y_scale
            first = self.first_state(self.network, z, us[0], wanted, filters[0] > 0)
            filters = jnp.where(filters[-1] > 0, filters, first)
        ys, filters = self.network(z, filters, us)
        ys = scaling.y_centre + scaling.y_scale * ys
        return ys, jnp.concatenate([z, filters, ys[-1]])


def _array(*shape: int) -> Any:
    return jax.ShapeDtypeStruct(shape, "float64")


def _bank(layout: CausalLayout, modes: int, pairs: int, channels: int) -> FilterBank:
    coefficients = _array(modes, FilterBank.columns(channels + 1), layout.terms)
    return FilterBank(coefficients=coefficients, frequencies=_array(modes), pairs=pairs)


def shapes_of_layers(layout: CausalLayout) -> Layers:
    width, joined = layout.width, layout.width + layout.inner_modes + layout.inner_pairs
    return Layers(
        first=_array(layout.features + 1, width),
        drives=_array(width + 1, layout.drives),
        hidden=[_array((width if n else joined) + 1, width) for n in range(layout.depth)],
        last=_array(joined + 1, layout.outputs),
    )


def shapes_of_member(layout: CausalLayout) -> Member:
    joined = layout.features + layout.width
    return Member(
        state_hidden=_array(layout.features + 1, layout.width),
        state_last=_array(joined + 1, layout.modes + layout.pairs),
        output_hidden=_array(layout.features + 1, layout.width),
        output_last=_array(joined + 1, layout.outputs),
    )


def _shapes_of_network(layout: CausalLayout) -> AbstractNetwork:
    shared: dict[str, Any] = {
        "filters": _bank(layout, layout.modes, layout.pairs, layout.inputs),
        "readout": _array(layout.modes, layout.outputs),
        "direct": _array(layout.inputs + 1, layout.outputs, layout.terms),
        "feature_centre": _array(layout.features),
        "level": _array(layout.outputs),
        "degree": layout.degree,
    }
    if layout.members:
        return StateSpace(
            members=[shapes_of_member(layout)] * layout.members,
            feature_map=_array(layout.features, layout.features),
            pace=_array(*2 * [layout.modes + layout.pairs]),
            **shared,
        )
    return CausalNetwork(
        inner_filters=_bank(layout, layout.inner_modes, layout.inner_pairs, layout.drives),
        layers=shapes_of_layers(layout),
        feature_gain=_array(layout.features),
        **shared,
    )


def shapes_of(layout: CausalLayout, has_first_state: bool) -> CausalModel:
    """A model whose leaves are shapes alone."""
    network = _shapes_of_network(layout)
    states, causes = network.states - 1, 1 + layout.components
    usual = _array(states, causes), _array(layout.outputs, causes + layout.inputs)
    first = FirstState(gain=_array(states, layout.outputs), usual=usual if layout.members else None)
    scaling = Scaling(
        u_centre=_array(layout.inputs),
        u_scale=_array(layout.inputs),
        y_centre=_array(layout.outputs),
        y_scale=_array(layout.outputs),
        is_logarithmic=_array(layout.values),
        centre=_array(layout.values),
        projection=_array(layout.values, layout.components),
    )
    return CausalModel(scaling, network, layout, first if has_first_state else None)

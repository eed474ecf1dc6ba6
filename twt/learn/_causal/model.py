"""The causal form: filters of the inputs, a pointwise network, more filters, another network."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import namespace
from ..._base.precision import full_precision
from .filters import FilterBank, monomials


class CausalLayout(eqx.Module):
    """The sizes of a causal model's arrays."""

    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)
    values: int = eqx.field(static=True)  # numbers in a module's `x0` and `params`
    components: int = eqx.field(static=True)  # of those, that vary independently
    degree: int = eqx.field(static=True)  # of the polynomials in these components
    modes: int = eqx.field(static=True)
    pairs: int = eqx.field(static=True)
    drives: int = eqx.field(static=True)  # that the first network gives the inner filters
    inner_modes: int = eqx.field(static=True)
    inner_pairs: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    depth: int = eqx.field(static=True)  # of the second network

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


class Layers(eqx.Module):
    """The pointwise part. Each matrix has its bias as a last row."""

    first: Float[Any, "features+1 width"]
    drives: Float[Any, "width+1 drives"]
    hidden: list[Float[Any, "_ width"]]
    last: Float[Any, "_ outputs"]


def _affine(weights: Array, *parts: Array) -> Array:
    return jnp.concatenate(parts, 1) @ weights[:-1] + weights[-1]


def _activation(x: Array) -> Array:
    """Shaped like SiLU, and as smooth. In float64 on a CPU it takes a fraction of the time."""
    return 0.5 * x * (1 + x * jax.lax.rsqrt(2 + x * x))


def _with_one(v: Array) -> Array:
    return jnp.pad(v, ((0, 0), (0, 1)), constant_values=1)


class CausalNetwork(eqx.Module):
    """A linear model, `readout · h + direct · v`, plus `level` times a nonlinear remainder."""

    filters: FilterBank
    inner_filters: FilterBank
    layers: Layers
    readout: Float[Any, "modes outputs"]
    direct: Float[Any, "channels outputs terms"]
    feature_centre: Float[Any, " features"]
    feature_gain: Float[Any, " features"]
    level: Float[Any, " outputs"]
    degree: int = eqx.field(static=True)

    @property
    def states(self) -> int:
        """The last is 1 once the run has started."""
        return self.filters.states + self.inner_filters.states + 1

    @full_precision
    def __call__(
        self, z: Float[Array, " components"], state: Float[Array, " states"], us: Array
    ) -> tuple[Float[Array, "samples outputs"], Float[Array, " states"]]:
        terms, v, layers = monomials(z, self.degree), _with_one(us), self.layers
        h0, k0, started = jnp.split(state, [self.filters.states, self.states - 1])
        h = self.filters(terms, v, h0, started)
        features = jnp.concatenate([us, h, jnp.broadcast_to(z, (len(us), len(z)))], 1)
        features = (features - self.feature_centre) * self.feature_gain
        hidden = _activation(_affine(layers.first, features))
        k = self.inner_filters(terms, _with_one(_affine(layers.drives, hidden)), k0, started)
        hidden = hidden + _activation(_affine(layers.hidden[0], hidden, k))
        for weights in layers.hidden[1:]:
            hidden = hidden + _activation(_affine(weights, hidden))
        linear = h[:, : len(self.readout)] @ self.readout + v @ (self.direct @ terms)
        ys = linear + self.level * _affine(layers.last, hidden, k)
        return ys, jnp.concatenate([h[-1], k[-1], jnp.ones_like(started)])


class CausalModel(eqx.Module):
    """Its state holds the components of `x0` and `params`, the filters, and the last outputs."""

    scaling: Scaling
    network: CausalNetwork
    layout: CausalLayout

    def initial_states(self, values: Float[Any, "modules values"]) -> Float[Any, "modules _"]:
        xp, z = namespace(values), self.scaling.components(values)
        rest = xp.concatenate([xp.zeros(self.network.states), self.scaling.y_centre])
        return xp.concatenate([z, xp.tile(rest, (len(z), 1))], 1)

    def __call__(self, state: Array, us: Float[Array, "samples inputs"]) -> tuple[Array, Array]:
        z, filters, _ = jnp.split(state, [self.layout.components, len(state) - self.layout.outputs])
        ys, filters = self.network(z, filters, self.scaling.inputs(us))
        ys = self.scaling.y_centre + self.scaling.y_scale * ys
        return ys, jnp.concatenate([z, filters, ys[-1]])


def shapes_of(layout: CausalLayout) -> CausalModel:
    """A model whose leaves are shapes alone."""

    def array(*shape: int) -> Any:
        return jax.ShapeDtypeStruct(shape, "float64")

    def bank(modes: int, pairs: int, channels: int) -> FilterBank:
        coefficients = array(modes, FilterBank.columns(channels + 1), layout.terms)
        return FilterBank(coefficients=coefficients, frequencies=array(modes), pairs=pairs)

    width, joined = layout.width, layout.width + layout.inner_modes + layout.inner_pairs
    layers = Layers(
        first=array(layout.features + 1, width),
        drives=array(width + 1, layout.drives),
        hidden=[array((width if n else joined) + 1, width) for n in range(layout.depth)],
        last=array(joined + 1, layout.outputs),
    )
    network = CausalNetwork(
        filters=bank(layout.modes, layout.pairs, layout.inputs),
        inner_filters=bank(layout.inner_modes, layout.inner_pairs, layout.drives),
        layers=layers,
        readout=array(layout.modes, layout.outputs),
        direct=array(layout.inputs + 1, layout.outputs, layout.terms),
        feature_centre=array(layout.features),
        feature_gain=array(layout.features),
        level=array(layout.outputs),
        degree=layout.degree,
    )
    scaling = Scaling(
        u_centre=array(layout.inputs),
        u_scale=array(layout.inputs),
        y_centre=array(layout.outputs),
        y_scale=array(layout.outputs),
        is_logarithmic=array(layout.values),
        centre=array(layout.values),
        projection=array(layout.values, layout.components),
    )
    return CausalModel(scaling=scaling, network=network, layout=layout)

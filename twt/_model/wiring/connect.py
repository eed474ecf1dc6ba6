from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._base.arrays import is_traced, refuse_units
from ..._base.suggestion import suggestion
from ..dynamics import Dynamics
from ..parameters import Shared
from ..ports import AbstractBox
from ..system import System
from .coupling import Wiring
from .units import check_units
from .wire import ConvertedWire, Wire, flattened, is_delayed, is_finite_number

_Modules = dict[str, Any]


def connect(
    modules: Mapping[str, Dynamics | AbstractBox],
    wires: Mapping[str, Any],
    x0: Mapping[str, Any] | None = None,
    params: Mapping[str, Any] | None = None,
) -> System:
    """Build a `System` from single modules, by the names of their ports.

    Args:
        modules: Each module by its name: a `BlackBox`, an FMU, or a `Dynamics` with named ports.
        wires: The source of each input `"module.port"`. It is an output's name, a number, a
            `Signal`, a function of time, or a `Wire` of any of these. An FMU's input may be left
            out, and then keeps its start value.
        x0: Initial states, by module. The default for each is `None`.
        params: Parameters, by module. Each module gets its own whole.

    Returns:
        A `System` with one module type for each name.

    Raises:
        ValueError: A name is unknown, an input has no source, or the units of two FMU ports differ.

    Examples:
        >>> def double(ts, x0, us, params):
        ...     return 2 * us, None
        >>> gain = twt.BlackBox(double, "linear", inputs=["u"], outputs=["y"], feedthrough=True)
        >>> system = twt.connect({"a": gain, "b": gain}, {"a.u": 1.5, "b.u": "a.y"})
        >>> twt.solve(system, twt.Grid(1.0, 2))["b.y"].tolist()
        [6.0, 6.0, 6.0]
    """
    members = _checked_modules(modules)
    states, values = _by_module(x0, members, "x0"), _by_module(params, members, "params")
    for name, member in members.items():
        if isinstance(member, AbstractBox):
            member._check_params(values[name], name)
    wiring = _wiring(members, wires, values)
    for name, member in members.items():
        if isinstance(member, AbstractBox):
            states[name], values[name] = [states[name]], [values[name]]
        else:
            states[name] = [_state_of(member, states[name], name)]
            values[name] = None if values[name] is None else Shared(values[name])
    return System(members, states, values, wiring)


def _checked_modules(modules: Any) -> _Modules:
    if not isinstance(modules, Mapping) or not modules:
        raise TypeError(f"`modules` must be a dict of modules by name, got {modules!r:.80}.")
    for name, member in modules.items():
        if not isinstance(name, str) or not name or "." in name:
            raise ValueError(f"A module's name must be text without a dot, got {name!r:.80}.")
        if not isinstance(member, Dynamics | AbstractBox):
            raise TypeError(
                f"The module {name!r} must be a twt.BlackBox, a twt.fmi.FMU or a twt.Dynamics, got "
                f"{member!r:.80}."
            )
        if member.outputs is None:
            raise ValueError(
                f"The module {name!r} must name its ports, as in "
                "twt.Dynamics(..., inputs=['force'], outputs=['speed'])."
            )
    return dict(sorted(modules.items()))


def _by_module(given: Any, members: _Modules, argument: str) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise TypeError(f"`{argument}` must be a dict by module name, got {given!r:.80}.")
    for name in given:
        if name not in members:
            raise ValueError(
                f"`{argument}` names {name!r}, which is no module. {suggestion(name, members)}"
            )
    return {name: given.get(name) for name in members}


def _state_of(dynamics: Dynamics, x0: Any, name: str) -> Any:
    if dynamics.field is None:
        return x0
    if x0 is None:
        raise ValueError(f"The module {name!r} needs an initial state: x0={{{name!r}: [...]}}.")
    refuse_units(x0, f"x0[{name!r}]")
    return [x0] if is_finite_number(x0) else x0 if isinstance(x0, jax.Array) else list(x0)


def _ports(members: _Modules, side: str) -> list[str]:
    return [
        f"{name}.{port}" for name, each in members.items() for port in getattr(each, side) or ()
    ]


def _wiring(members: _Modules, wires: Any, params: dict[str, Any]) -> Wiring:
    if not isinstance(wires, Mapping):
        raise TypeError(f"`wires` must be a dict from inputs to sources, got {wires!r:.80}.")
    inputs = dict.fromkeys(_ports(members, "inputs"))
    outputs = {port: n for n, port in enumerate(_ports(members, "outputs"))}
    for target in wires:
        if target not in inputs:
            raise _unknown(target, "input", inputs, outputs)
    unwired = _start_values(members, params, [port for port in inputs if port not in wires])

    sources, gains, offsets, drives = [], [], [], {}
    tapped: dict[int, Wire] = {}
    late = []
    for row, target in enumerate(inputs):
        given = wires[target] if target in wires else unwired[target]
        wire = flattened(given)
        gain, offset = wire.gain, wire.offset
        if isinstance(wire.source, str):
            if wire.source not in outputs:
                raise _unknown(wire.source, "output", outputs, inputs)
            needed, found = _unit(members, target), _unit(members, wire.source)
            needed = None if isinstance(given, ConvertedWire) else needed
            check_units(target, needed, found, wire if isinstance(given, Wire) else wire.source)
            sources.append(outputs[wire.source])
        elif callable(wire.source):
            sources.append(len(outputs) + len(drives))
            drives[target] = wire.source
        elif is_finite_number(wire.source):
            sources.append(-1)
            gain, offset = 0.0, gain * wire.source + offset
        else:
            raise TypeError(
                f"The source of {target!r} must be an output's name, a finite number, a "
                f"twt.Signal, a function of time or a twt.Wire, got {wire.source!r:.80}."
            )
        if is_delayed(wire) and sources[-1] < 0 and wire.before is not None:
            raise ValueError(
                f"The source of {target!r} is a constant, which has no `before`. For a step, wire "
                "a twt.Signal."
            )
        if (
            target in drives
            and is_delayed(wire)
            and not any(map(is_traced, (wire.delay, wire.before)))
        ):
            before = None if wire.before is None else float(wire.before)
            late.append((len(drives) - 1, float(wire.delay), before))
        elif is_delayed(wire) and sources[-1] >= 0:
            tapped[row] = wire
        gains.append(gain)
        offsets.append(offset)
    has_before = tuple(each.before is not None for each in tapped.values())
    befores = [0 if each.before is None else each.before for each in tapped.values()]
    return Wiring(
        modules=tuple((k, len(m.inputs or ()), len(m.outputs)) for k, m in members.items()),
        sources=tuple(sources),
        gains=_vector(gains),
        offsets=_vector(offsets),
        drives=tuple(drives.values()),
        driven=tuple(drives),
        unwired=tuple(unwired),
        late=tuple(late),
        tapped=tuple(tapped),
        delays=_vector([each.delay for each in tapped.values()]) if tapped else None,
        before=_vector(befores) if any(has_before) else None,
        has_before=has_before,
    )


def _vector(numbers: list[Any]) -> Any:
    return (jnp if any(map(is_traced, numbers)) else np).array(numbers, float)


def _unit(members: _Modules, port: str) -> Any:
    module, _, name = port.partition(".")
    return members[module]._unit(name) if isinstance(members[module], AbstractBox) else None


def _start_values(members: _Modules, params: dict[str, Any], ports: list[str]) -> dict[str, float]:
    starts = {
        f"{name}.{port}": value
        for name, member in members.items()
        if isinstance(member, AbstractBox)
        for port, value in member._start_values(params[name]).items()
    }
    if missing := [port for port in ports if port not in starts]:
        raise ValueError(
            f"No source is given for {', '.join(map(repr, missing[:12]))}. Wire each input to an "
            "output, a number, a twt.Signal or a function of time."
        )
    return {port: starts[port] for port in ports}


def _unknown(
    name: Any, side: str, known: Mapping[str, Any], others: Mapping[str, Any]
) -> Exception:
    if name in others:
        return ValueError(
            f"{name!r} is not an {side}. Each wire is written as `input: source`, so the input "
            "comes first and the output second."
        )
    return ValueError(f"No {side} is named {name!r}. {suggestion(name, known)}".strip())

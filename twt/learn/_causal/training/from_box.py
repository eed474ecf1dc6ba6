"""Training the causal form on a module that is only ever run."""

import dataclasses
import os
import warnings
from concurrent.futures import Executor
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...._base.printable import printable
from ...._base.trees import replaced
from ...._core.operators.rk4 import RK4
from ...._core.operators.stateless import Stateless
from ...._cosim.running.boxes import Boxes
from ...._cosim.running.jobs import Runner
from ...._model.box import BlackBox
from ...._model.dynamics import Dynamics
from ...._model.grid import Grid
from ...._model.modules import Modules, label
from ...._model.system import System
from ...._solve.host import host_problem
from ...._solve.stand_ins import stacked_values
from ..._recipe import Recipe, as_causal
from ..data.design import Design
from ..data.values import named_values
from ..interface import Interface
from ..surrogate import CausalSurrogate
from .campaign import Campaign
from .from_data import Learner
from .store import Store


def train_on_runs(
    system: System,
    grid: Grid,
    recipe: Recipe,
    key: str,
    *,
    checkpoint: str | os.PathLike[str] | None,
    progress: bool,
    executor: Executor | None,
) -> CausalSurrogate:
    recipe, runner = as_causal(recipe), Runner(executor)
    system = _with_a_box(system, grid, key, recipe.substeps)
    problem = host_problem(system, grid)
    member = cast(Boxes, problem.members[key])
    values = named_values(*stacked_values(system, key)[:2])
    if values.mixed:
        raise ValueError(
            f"`{printable(values.mixed[0])}` differs between the modules and is no number, so a "
            "network cannot see it. Pass what differs as numbers in `params`, or give each kind a "
            "module type."
        )
    design = Design(member, values, recipe)
    interface = Interface(
        inputs=member.inputs,
        outputs=member.outputs,
        convention=member.convention,
        grid=grid,
        names=tuple(design.names),
        texts=tuple(values.texts.items()),
        is_recorded=False,
    )
    # The options of the network are left out, so that the runs serve for another attempt.
    settings = {
        "ports": (member.inputs, member.outputs, member.convention),
        "times": dataclasses.asdict(grid),
        "modules": (key, interface.names, interface.texts, design.bounds.tolist()),
        "ranges": dict(recipe.ranges),
    }
    store = Store(checkpoint, settings)
    campaign = Campaign(
        system=system,
        problem=problem,
        key=key,
        design=design,
        interface=interface,
        recipe=recipe,
        runner=runner,
        store=store,
    )
    data, failures = campaign.run(progress), campaign.failures()
    if failures:
        remedy = (
            "With a `checkpoint`, a later call would try only those again."
            if checkpoint is None
            else "To try only those again, repeat the call with the same checkpoint."
        )
        warnings.warn(
            f"{len(failures)} of {recipe.runs} runs of the black box failed, and are left out. The "
            f"first: {failures[0].rstrip('.')}. {remedy}",
            stacklevel=3,
        )
    surrogate = Learner(interface, recipe, store, progress).from_same_start(data)
    return replaced(surrogate, runs=recipe.runs, failed_runs=len(failures))


def _with_a_box(system: System, grid: Grid, key: str, substeps: int) -> System:
    """`system`, in which the type `key` is a black box even if it has an equation."""
    modules = Modules(system)
    members, x0, params = map(modules.by_type, (system.dynamics, system.x0, system.params))
    if isinstance(dynamics := members[key], BlackBox):
        return system
    if not isinstance(dynamics, Dynamics):
        raise ValueError(
            f"`{label('dynamics', key)}` is a surrogate already. Name another `module`."
        )
    member = host_problem(system, grid).members[key]
    operator = eqx.filter_jit(Stateless() if dynamics.field is None else RK4(substeps=substeps))

    def run(ts: Any, x0: Any, us: Any, params: Any) -> Any:
        with jax.enable_x64(True):
            params = jax.tree.map(lambda p: jnp.asarray(p) if isinstance(p, float) else p, params)
            return operator(dynamics, ts, jnp.zeros(0) if x0 is None else x0, us, params)

    ports: dict[str, Any] = {"inputs": member.inputs, "outputs": member.outputs}
    members[key] = BlackBox(
        run, member.convention, feedthrough=dynamics.feedthrough, y0=member.y0.mean(0), **ports
    )
    states, stacked, count = stacked_values(system, key)
    x0[key] = [None] * count if states is None else list(np.asarray(states, float))
    params[key] = [
        jax.tree.map(lambda p, n=n: p[n] if eqx.is_array(p) else p, stacked) for n in range(count)
    ]
    given = modules.as_given
    return System(given(members), given(x0), given(params), system.coupling)

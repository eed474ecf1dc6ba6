"""A solve and its gradient, with the modules spread over every device of every process.

One machine:      python examples/cluster.py
Under Slurm:      srun python examples/cluster.py --distributed
By hand, on each: python examples/cluster.py --coordinator HOST:PORT --processes 2 --id 0
"""

import argparse
import json

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import twt

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--modules", type=int, default=10_000, help="a multiple of the devices")
parser.add_argument("--distributed", action="store_true", help="let JAX find the other processes")
parser.add_argument("--coordinator")
parser.add_argument("--processes", type=int)
parser.add_argument("--id", type=int)
args = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if args.distributed or args.coordinator:
    jax.distributed.initialize(args.coordinator, args.processes, args.id)

# Sharding the inputs over the module axis is all that it takes.
by_module = NamedSharding(Mesh(jax.devices(), "modules"), PartitionSpec("modules"))
network = twt.systems.van_der_pol(args.modules)
x0, k = (
    jax.make_array_from_callback(whole.shape, by_module, lambda part, whole=whole: whole[part])
    for whole in (network.x0, network.params["k"])
)


def mean_square(k, x0):
    system = twt.System(network.dynamics, x0, {"mu": 1.0, "k": k}, twt.Diffusive(1.0))
    ys = twt.solve(system, twt.Grid(t1=3.0, steps=150), save_every=10).ys
    return jnp.mean(ys**2), ys


(value, ys), gradient = jax.jit(jax.value_and_grad(mean_square, has_aux=True))(k, x0)
summary = {
    "value": float(value),
    "gradient norm": float(jnp.linalg.norm(gradient)),
    "modules on each device": [len(each.addressable_data(0)) for each in (ys, gradient)],
}
if jax.process_index() == 0:
    print(json.dumps(summary))

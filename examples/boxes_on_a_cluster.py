"""Black boxes on a Dask cluster. It needs `pip install distributed`.

On this machine:       python examples/boxes_on_a_cluster.py
On a running cluster:  python examples/boxes_on_a_cluster.py SCHEDULER_ADDRESS
"""

import sys

import numpy as np
from distributed import Client
from scipy.integrate import solve_ivp


def room(ts, temperature, us, leak):
    """Stands for a slow simulator. Its state and its parameters must pickle."""

    def rate(t, x):
        return np.interp(t, ts, us[:, 0]) - leak * x

    xs = solve_ivp(rate, ts[[0, -1]], [temperature], t_eval=ts, rtol=1e-8).y[0]
    return xs[:, None], xs[-1]


if __name__ == "__main__":
    import twt  # here, since the workers need neither twt nor JAX

    box = twt.BlackBox(room, "linear", inputs=["heating"], outputs=["temperature"])
    system = twt.System(box, [20.0, 5.0, -3.0, 10.0], [0.1, 0.3, 0.5, 0.2], twt.Diffusive(2.0))
    local = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(sys.argv[1]) if sys.argv[1:] else Client(**local) as client:
        solution = twt.solve(system, twt.Grid(1.0, 30), executor=client.get_executor())
    print(*solution["temperature"][:, -1])

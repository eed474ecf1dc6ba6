from ..._model.delays.taps import without_delays
from ..._model.system import System
from ..._model.wiring.coupling import Wiring
from .base import Arrays, HostCoupling
from .function import Function
from .layout import Layout
from .wires import Wires


def host_coupling(system: System, y0: Arrays, t0: float) -> HostCoupling:
    """`y0` holds typical outputs, `(modules, outputs)`. Delays are left to `HostDelays`."""
    system = without_delays(system)
    layout = Layout({key: y.shape for key, y in y0.items()})
    if isinstance(system.coupling, Wiring):
        return Wires(system.coupling, layout)
    return Function(system, layout, y0, t0)

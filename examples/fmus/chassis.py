"""A car's body as an FMU: pythonfmu build -f chassis.py --handle-state --serialize-state"""

from pythonfmu import Fmi2Causality, Fmi2Slave, Real


class Chassis(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.force = self.height = self.speed = 0.0
        self.register_variable(Real("force", causality=Fmi2Causality.input))
        self.register_variable(Real("height", causality=Fmi2Causality.output))
        self.register_variable(Real("speed", causality=Fmi2Causality.output))

    def do_step(self, time, step):
        change = step * self.force / 400
        self.height += step * (self.speed + change / 2)
        self.speed += change
        return True

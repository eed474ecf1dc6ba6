"""A sprung wheel as an FMU: pythonfmu build -f wheel.py --handle-state --serialize-state"""

from pythonfmu import Fmi2Causality, Fmi2Slave, Real


class Wheel(Fmi2Slave):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.road = self.body_speed = self.height = self.speed = self.squeeze = 0.0
        for name in ("road", "body_speed"):
            self.register_variable(Real(name, causality=Fmi2Causality.input))
        for name in ("height", "speed", "squeeze"):  # PythonFMU saves only what is registered
            self.register_variable(Real(name, causality=Fmi2Causality.local))
        self.register_variable(Real("force", causality=Fmi2Causality.output, getter=self.lift))

    def lift(self):
        return 15e3 * self.squeeze + 1e3 * (self.speed - self.body_speed)

    def do_step(self, time, step):
        for _ in range(10):
            self.speed += step / 10 * (150e3 * (self.road - self.height) - self.lift()) / 40
            self.height += step / 10 * self.speed
            self.squeeze += step / 10 * (self.speed - self.body_speed)
        return True

"""The loop that an expert would write for two FMUs: Gauss–Seidel over FMPy, with no rollback."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path

import fmpy
from fmpy.fmi2 import FMU2Slave, fmi2Real, fmi2ValueReference


class Unit:
    """A loaded FMU with one wired input and one wired output, each with a buffer of its own."""

    def __init__(
        self, path: Path, folder: str, input_: str, output: str, params: dict[str, float]
    ) -> None:
        description = fmpy.read_model_description(path)
        references = {each.name: each.valueReference for each in description.modelVariables}
        self.fmu = FMU2Slave(
            guid=description.guid,
            modelIdentifier=description.coSimulation.modelIdentifier,
            unzipDirectory=fmpy.extract(path, folder),
        )
        self.output = output
        self.feedthrough = any(
            each.variable.name == output and each.dependencies != [] for each in description.outputs
        )
        self._params = {references[name]: value for name, value in params.items()}
        self._input = (fmi2ValueReference * 1)(references[input_]), 1, (fmi2Real * 1)()
        self._output = (fmi2ValueReference * 1)(references[output]), 1, (fmi2Real * 1)()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.fmu.instantiate()
        try:
            self.fmu.setupExperiment(startTime=0.0)
            self.fmu.setReal(list(self._params), list(self._params.values()))
            self.fmu.enterInitializationMode()
            self.fmu.exitInitializationMode()
            yield
            self.fmu.terminate()
        finally:
            self.fmu.fmi2FreeInstance(self.fmu.component)  # unloading PythonFMU's library crashes

    def read(self) -> float:
        self.fmu.fmi2GetReal(self.fmu.component, *self._output)
        return self._output[2][0]

    def step(self, t: float, h: float, held: float, final: float) -> float:
        """The output after a step on the input `held`, whose value at the end is `final`."""
        fmu, component, (reference, _, value) = self.fmu, self.fmu.component, self._input
        value[0] = held
        fmu.fmi2SetReal(component, reference, 1, value)
        fmu.fmi2DoStep(component, t, h, True)
        if self.feedthrough and final != held:
            value[0] = final
            fmu.fmi2SetReal(component, reference, 1, value)
        return self.read()


@contextlib.contextmanager
def loaded(
    files: dict[str, Path], wires: dict[str, str], params: dict[str, dict[str, float]]
) -> Iterator[dict[str, Unit]]:
    inputs, outputs = (dict(port.split(".") for port in ends) for ends in (wires, wires.values()))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield {
            name: Unit(path, f"{folder}/{name}", inputs[name], outputs[name], params.get(name, {}))
            for name, path in files.items()
        }


def gauss_seidel(
    units: dict[str, Unit], order: int, steps: int, samples: int
) -> dict[str, list[float]]:
    """Both outputs from t = 0 to 1. The two units step in the order of `units`.

    At order 1 each holds the other's latest output. At order 2 each holds its input's value at the
    middle of the step: the first extrapolates it, `1.5 u[n] − 0.5 u[n − 1]`, and the second takes
    the mean of `u[n]` and `u[n + 1]`.
    """
    first, second = units.values()
    h, stride, half = 1 / steps, steps // samples, (order - 1) / 2
    with first.running(), second.running():
        a, b, change = first.read(), second.read(), 0.0
        found = [(a, b)]
        for start in range(0, steps, stride):
            for n in range(start, start + stride):
                next_a = first.step(n * h, h, b + half * change, b + 2 * half * change)
                next_b = second.step(n * h, h, next_a - half * (next_a - a), next_a)
                a, b, change = next_a, next_b, next_b - b
            found.append((a, b))
    return {
        f"{name}.{unit.output}": [each[k] for each in found]
        for k, (name, unit) in enumerate(units.items())
    }

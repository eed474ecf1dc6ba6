"""The Open Simulation Platform's master: Jacobi's method, with held inputs."""

import time
from pathlib import Path

import fmpy


class Jacobi:
    """`seconds` is the time that the steps of the last call took, without loading the FMUs."""

    def __init__(
        self,
        files: dict[str, Path],
        wires: dict[str, str],
        params: dict[str, dict[str, float]],
        samples: int,
    ) -> None:
        self._files, self._wires, self._params, self._samples = files, wires, params, samples
        self._references = {
            f"{name}.{variable.name}": variable.valueReference
            for name, path in files.items()
            for variable in fmpy.read_model_description(path).modelVariables
        }
        self.seconds = 0.0

    def __call__(self, steps: int) -> dict[str, list[float]]:
        """The wired outputs from t = 0 to 1."""
        from libcosimpy import CosimExecution, CosimLogging, CosimObserver, CosimSlave

        CosimLogging.log_output_level(CosimLogging.CosimLogLevel.WARNING)
        execution = CosimExecution.CosimExecution.from_step_size(round(1e9 / steps))
        slaves = {n: CosimSlave.CosimLocalSlave(str(path), n) for n, path in self._files.items()}
        numbers = {name: execution.add_local_slave(slave) for name, slave in slaves.items()}
        execution.add_observer(observer := CosimObserver.CosimObserver.create_last_value())
        at = {port: (numbers[port.split(".")[0]], n) for port, n in self._references.items()}
        for module, values in self._params.items():
            for name, value in values.items():
                execution.real_initial_value(*at[f"{module}.{name}"], value)
        for target, source in self._wires.items():
            execution.connect_real_variables(*at[source], *at[target])
        found: dict[str, list[float]] = {port: [] for port in self._wires.values()}
        start = time.perf_counter()
        for count in (
            1,
            steps // self._samples - 1,
            *[steps // self._samples] * (self._samples - 1),
        ):
            execution.step(count)  # it shows no value before its first step, which stands for t = 0
            for port, values in found.items():
                values += observer.last_real_values(at[port][0], [at[port][1]])
        self.seconds = time.perf_counter() - start
        return found

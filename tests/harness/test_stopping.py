"""However the command is stopped, it ends cleanly and leaves no process behind."""

import contextlib
import os
import signal
import subprocess
import sys

import psutil
import pytest
from waiting import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's signals")

COMMAND = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
from twt_verify._cli import main
sys.exit(main())
"""
COMPILING = """
import atexit, os, signal, threading, jax, jax.numpy as jnp
atexit.register(print, "closed")
log = open("log", "w")
log.write("kept")

def long(x):
    for n in range(150):
        x = jnp.sort(jnp.sin(x) + n)
    return x

lowered = jax.jit(long).lower(jnp.ones(8))
threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
lowered.compile()
threading.Event().wait()
"""
# The first run never ends, and holds the interpreter's lock. The other worker falls idle.
STUCK = """
import ctypes, os, twt, twt_verify

def run(ts, x0, us, params):
    try:
        os.mkdir("stuck")
    except FileExistsError:
        open("idle", "w").close()
        return us, None
    while True:
        ctypes.PyDLL(None).sleep(100)

box = twt.BlackBox(run, "start", inputs=["u"], outputs=["y"], resumable=False)
case = twt_verify.Case(twt.System(box, [1.0, -1.0], None, twt.Diffusive(1)), twt.Grid(2.0, 20))
"""


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture
def start(tmp_path):
    """Starts Python as a terminal does, in a group of its own."""
    started = []

    def start(code, *arguments, model=""):
        (tmp_path / "model.py").write_text(model)
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command, environment = [sys.executable, "-c", code, *arguments], {**os.environ}
        environment.pop("XLA_FLAGS", None)
        options = {"cwd": tmp_path, "env": environment, "text": True, "start_new_session": True}
        started.append(subprocess.Popen(command, **options, **pipes))
        return started[-1]

    yield start
    for process in started:
        with contextlib.suppress(ProcessLookupError), process:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.slow
def test_ctrl_c_while_xla_compiles(start, tmp_path):
    command = start(COMMAND, "verify", "model.py", model=COMPILING)
    assert command.communicate(timeout=120) == ("closed\n", "twt verify: interrupted\n")
    assert command.returncode == 130
    assert (tmp_path / "log").read_text() == "kept"


@pytest.mark.slow
@pytest.mark.parametrize("stop", ["kill", pytest.param("ctrl-c", marks=pytest.mark.slow)])
def test_the_workers_of_train_end_with_it(stop, start, tmp_path):
    command = start(COMMAND, "train", "model.py", "--out", "w", "--workers", "2", model=STUCK)
    assert wait_until((tmp_path / "idle").exists, 120)
    workers = psutil.Process(command.pid).children(recursive=True)
    assert len(workers) >= 2
    if stop == "kill":
        command.kill()
    else:
        os.killpg(command.pid, signal.SIGINT)
        assert "Traceback" not in command.communicate(timeout=60)[1]
        assert command.returncode == 130
    assert wait_until(lambda: not any(map(is_alive, workers)), 20)

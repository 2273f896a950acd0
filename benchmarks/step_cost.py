"""Where a training step's time goes, and how its time and memory grow. Linux only."""

import ctypes
import multiprocessing
import statistics
import tempfile
import time
from collections import Counter
from pathlib import Path

import torch
from common import print_header, print_row

import fbsde_lightning as fl
from fbsde_lightning import data, optimizer
from fbsde_lightning.simulation.data import draw_noise
from fbsde_lightning.solvers import terminal, value

torch.set_num_threads(1)


def shares(name, problem):
    """Times the parts of the steps of a real fit. Lightning's share is the rest, with the callbacks and logging."""
    spent = Counter()

    def timed(part, function):
        def wrapper(*arguments, **named):
            started = time.perf_counter()
            try:
                return function(*arguments, **named)
            finally:
                spent[part] += time.perf_counter() - started

        return wrapper

    solver = getattr(fl, name)(problem)
    solver.loss, solver.backward = timed("loss", solver.loss), timed("backward", solver.backward)
    for module in (terminal, value):
        module.roll_forward = timed("roll-out", module.roll_forward)
    data.draw_noise = timed("noise", draw_noise)
    optimizer._direction = timed("optimiser", optimizer._direction)
    during = {}
    solver.on_train_end = lambda: during.update(spent)
    with tempfile.TemporaryDirectory() as root:
        options = {"max_steps": 100, "limit_val_batches": 0, "enable_progress_bar": False, "default_root_dir": root}
        total = fl.solve(problem, solver, **options).result["seconds"]
    networks = during["loss"] + during["backward"] - during["roll-out"]
    parts = [networks, during["noise"], during["roll-out"], during["optimiser"]]
    return [f"{10 * total:.0f}", *(f"{part / total:.0%}" for part in (*parts, total - sum(parts)))]


def peak_mb():
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def step(name, problem, batch):
    """The median time of a step in ms, and the memory in MB that steps take."""
    solver = getattr(fl, name)(problem)
    solver.loss(draw_noise(solver._equation, 2, 0)).backward()
    # Hand back what the pilot freed, and restart the peak from here.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before, times = peak_mb(), []
    for key in range(7):
        started = time.perf_counter()
        solver.loss(draw_noise(solver._equation, batch, key)).backward()
        times.append(time.perf_counter() - started)
    return 1000 * statistics.median(times), peak_mb() - before


def apart(function, *arguments):
    """In a process of its own, so that patches and memory do not carry over."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(function, arguments)


print_header("Run", "Step (ms)", "Networks", "Noise", "Roll-out", "Optimiser", "Lightning")
for name in ("Global", "SumMultiStep2"):
    for coupling in (0, 0.1):
        print_row(name + ", coupled" * bool(coupling), *apart(shares, name, fl.Merton(coupling=coupling)))
print_row("Global, smart grid", *apart(shares, "Global", fl.SmartGrid()))

print_header("Run", "Ten times the", "Time (ms)", "Memory (MB)")
growths = [
    (name, what, (fl.Merton(coupling=0.1), 1024), larger)
    for name in ("Global", "SumMultiStep2")
    for what, larger in (
        ("time steps", (fl.Merton(coupling=0.1, time_steps=500), 1024)),
        ("batch", (fl.Merton(coupling=0.1), 10240)),
    )
]
growths += [
    (f"Global, {label}", "dimension", (make(10), 1024), (make(100), 1024))
    for label, make in (("HJB", fl.HJB), ("best of Merton", lambda dim: fl.Merton(dim=dim, payoff=fl.MaxCall())))
]
for label, what, *sizes in growths:
    small, large = (apart(step, label.partition(",")[0], *size) for size in sizes)
    print_row(label, what, *(f"{one:.0f} → {other:.0f}" for one, other in zip(small, large, strict=True)))

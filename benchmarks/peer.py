"""HJB and Allen-Cahn in 100 dimensions beside the PyPI package deep-fbsde-nn: the times to an equal error.

That package needs Python 3.12. Install the extra `benchmark`, or name another Python that has it with --python.
Its settings are those of its own benchmark for these equations.
"""

import argparse
import contextlib
import json
import subprocess
import sys
import time

ITERATIONS, BETWEEN_LOOKS = 3000, 50


def train_peer(config):
    """Rows of (iteration, seconds, y0)."""
    import torch
    from deep_fbsde_nn import equations, solvers

    torch.manual_seed(1)
    equation = {"hjb": equations.HJBEquation, "allen_cahn": equations.AllenCahnEquation}[config](dimension=100)
    settings = solvers.SolverConfig(batch_size=256, num_timesteps=20, learning_rate=5e-4, use_mlmc=False)
    solver = solvers.StepwiseSolver(equation, settings, device="cpu", hidden_dim=110)
    history, started = [], time.perf_counter()
    for done in range(BETWEEN_LOOKS, ITERATIONS + 1, BETWEEN_LOOKS):
        solver.train(n_iter=BETWEEN_LOOKS)
        history.append([done, time.perf_counter() - started, solver.predict().item()])
    return history


def settling_time(history, reference, error):
    """The training time after which Y0 stays within `error`."""
    outside = [index for index, row in enumerate(history) if abs(row[2] - reference) > error]
    return history[outside[-1] + 1 if outside else 0][1]


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--python", default=sys.executable)
parser.add_argument("--train-peer", help=argparse.SUPPRESS)
options = parser.parse_args()
if options.train_peer:
    with contextlib.redirect_stdout(sys.stderr):
        rows = train_peer(options.train_peer)
    print(json.dumps(rows))
    raise SystemExit

# Only now, since the peer's Python need not have this package.
from common import fit, print_header, print_row  # noqa: E402

print_header("Equation", "Theirs at the end", "Ours at the end", "Equal error", "Their time (s)", "Ours (s)", "Ratio")
for config in ("hjb", "allen_cahn"):
    theirs = json.loads(subprocess.check_output([options.python, __file__, "--train-peer", config]))
    ours = fit(config, "--seed_everything", 1)
    [reference], histories = ours["reference"], (theirs, ours["history"])
    errors = [abs(history[-1][2] - reference) for history in histories]
    ends = [
        f"{error / reference:.3%} in {history[-1][1]:.0f} s" for error, history in zip(errors, histories, strict=True)
    ]
    slow, quick = (settling_time(history, reference, max(errors)) for history in histories)
    print_row(config, *ends, f"{max(errors) / reference:.3%}", f"{slow:.1f}", f"{quick:.1f}", f"{slow / quick:.0f}")

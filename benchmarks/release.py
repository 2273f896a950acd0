"""Times and errors beside a checkout of an earlier release, one run after the other, without Python's start-up.

Usage: release.py CHECKOUT [loose] [middle] [tight] [collocation] [digits] [names of equations] [--seeds 1 2]

Set OMP_NUM_THREADS=1 to compare them on one thread.
"""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from statistics import mean, median

from common import chosen, option, print_header, print_row, solve
from slow_equations import SLOW
from smooth_equations import CoxWave, SpikyPlane
from user_equations import EQUATIONS
from wider_equations import GENERAL

import fbsde_lightning as fl

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "examples"))
from coupled_wave import CoupledWave  # noqa: E402

CASES = {name: make for name, (make, _) in (EQUATIONS | GENERAL).items()}
CASES |= {"merton": fl.Merton, "allen_cahn": fl.AllenCahn, "hjb": fl.HJB}
CASES |= {cls.__name__: cls for cls in SLOW}
SMOOTH = {
    "coupled_wave": CoupledWave,
    "cox_wave": CoxWave,
    "spiky_plane": SpikyPlane,
    "control_3": lambda: fl.LinearQuadraticControl(dim=3),
    "bender_zhang_5": lambda: fl.BenderZhang(dim=5),
    "control_20": lambda: fl.LinearQuadraticControl(dim=20),
}
LONG = 30
PARTS = {
    "loose": (chosen(*CASES), {"tolerance": 1e-2, "max_time": {"minutes": 3}}),
    "middle": (chosen(*CASES), {"tolerance": 5e-3, "max_time": {"minutes": 3}}),
    "tight": (chosen(*CASES), {"tolerance": 2e-3, "max_time": {"minutes": 3}}),
    "collocation": (list(SMOOTH), {"solver": "Collocation"}),
    # An absolute 1e-5, on a price of 0.27.
    "digits": (["merton"], {"tolerance": 3.7e-5}),
}


def serve():
    """In a process that has imported one of the two packages: a result for each line that asks for one."""
    for line in sys.stdin:
        name, options = json.loads(line)
        # So that each run has a peak of memory of its own. Only Linux allows it.
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")
        print(json.dumps(solve((CASES | SMOOTH)[name](), **options).result), flush=True)


def worker(checkout):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    process = subprocess.Popen([sys.executable, __file__, "serve"], env=environment, **pipes)

    def run(name, options):
        print(json.dumps([name, options]), file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    # The first run of a process pays for imports.
    run("merton", {"max_steps": 2})
    return run


def both(results, key, summary, form):
    return ", ".join(format(summary([result[key] for result in own]), form) for own in results)


def compare(part, workers):
    """Each time is the mean over the seeds."""
    names, options = PARTS[part]
    print_header(part, "Seconds, then and now", "Ratio", "Converged", "Error along paths", "Peak (MB)")
    ratios, of_long_runs = [], []
    for name in names:
        results = [[run(name, options | {"seed": seed}) for seed in option("seeds", [1, 2])] for run in workers]
        then, now = (mean(result["whole_seconds"] for result in own) for own in results)
        ratios.append(now / then)
        of_long_runs += [now / then] * (then > LONG)
        measured = all(result["path_error_y"] for own in results for result in own)
        along = both(results, "path_error_y", mean, ".1e") if measured else "-"
        print_row(
            name, f"{then:.1f}, {now:.1f}", f"{now / then:.2f}", both(results, "converged", sum, "d"),
            along, both(results, "peak_memory_mb", max, ".0f"),
        )  # fmt: skip
    print(f"\nThe median ratio is {median(ratios):.2f}, and the largest {max(ratios):.2f}.")
    if of_long_runs:
        print(f"Among the {len(of_long_runs)} that took over {LONG} s then, the median is {median(of_long_runs):.2f}.")


if sys.argv[1] == "serve":
    serve()
else:
    checkouts = [worker(Path(sys.argv[1]).resolve()), worker(HERE.parent)]
    for name in chosen("loose", "middle", "digits", "tight", "collocation"):
        compare(name, checkouts)

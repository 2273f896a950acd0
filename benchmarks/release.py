"""Times and errors beside a checkout of an earlier release, one run after the other, without Python's start-up.

Usage: release.py CHECKOUT [loose] [middle] [tight] [collocation] [digits] [names of equations]
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

from common import chosen, print_header, print_row, solve
from user_equations import EQUATIONS
from wider_equations import GENERAL

import fbsde_lightning as fl

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "examples"))
from coupled_wave import CoupledWave  # noqa: E402

CASES = {name: make for name, (make, _) in (EQUATIONS | GENERAL).items()}
CASES |= {"merton": fl.Merton, "allen_cahn": fl.AllenCahn, "hjb": fl.HJB}
SMOOTH = {
    "coupled_wave": CoupledWave,
    "control_3": lambda: fl.LinearQuadraticControl(dim=3),
    "bender_zhang_5": lambda: fl.BenderZhang(dim=5),
    "control_20": lambda: fl.LinearQuadraticControl(dim=20),
}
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
        print(json.dumps(solve((CASES | SMOOTH)[name](), seed=1, **options).result), flush=True)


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


def compare(part, workers):
    names, options = PARTS[part]
    print_header(part, "Seconds, then and now", "Converged", "Error along paths", "Peak (MB)")
    times, errors = [], []
    for name in names:
        old, new = (run(name, options) for run in workers)
        times.append(new["whole_seconds"] / old["whole_seconds"])
        along = "-"
        if old["path_error_y"] and new["path_error_y"]:
            errors.append(new["path_error_y"] / old["path_error_y"])
            along = f"{old['path_error_y']:.1e}, {new['path_error_y']:.1e}"
        seconds = f"{old['whole_seconds']:.1f}, {new['whole_seconds']:.1f}"
        print_row(name, seconds, f"{old['converged']}, {new['converged']}", along, f"{new['peak_memory_mb']:.0f}")
    print_row("median ratio", f"{median(times):.2f}, at most {max(times):.2f}", "", f"{median(errors or [0]):.2f}", "")


if sys.argv[1] == "serve":
    serve()
else:
    both = [worker(Path(sys.argv[1]).resolve()), worker(HERE.parent)]
    for name in chosen("loose", "middle", "digits", "tight", "collocation"):
        compare(name, both)

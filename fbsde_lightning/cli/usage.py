"""The help texts."""

HELP = """\
Examples:
  fbsde-lightning fit --model Global --model.problem Merton
  fbsde-lightning configs merton --out merton.yaml
  fbsde-lightning fit --config merton.yaml --model SumLocal2 --model.problem.coupling 0.1
  fbsde-lightning fit --ckpt_path last

Solves coupled forward-backward SDEs with jumps by deep learning.

Commands:
  fit               train a solver, or resume a run
  validate          score a checkpoint
  predict           values, deltas and Z at the points of a CSV file
  sensitivities     Greeks and other derivatives of Y0, with error bars
  report            draw a checkpoint's solution, its decisions and its exposure
  sweep             solve a table of cases, on all cores
  compare           run several solvers and seeds on one problem
  price-of-anarchy  the smart grid's game against its planner
  households        the smart grid's strategy among a finite number of households
  configs           list the shipped configs, or write one out to edit

See 'fbsde-lightning COMMAND --help', and --version."""

_SETTINGS = """\
Settings, in which a later one overrides an earlier one:
  --config FILE              a YAML file with any of the keys below
  --tolerance X              the relative error to reach, such as 1e-3; the run does what that takes
  --predict_tolerance X      with --tolerance: also train until predict is typically this close
  --model SOLVER             Global, SumLocal1, SumLocal2, SumMultiStep1, SumMultiStep2, SumLocalReg,
                             SumMultiStepReg, Collocation, or your own as module.Class; by default, one that suits
  --model.NAME VALUE         an argument of the solver; '--model.help SOLVER' lists them
  --model.problem CLASS      a shipped problem, or your own as module.Class
  --model.problem.NAME VALUE an argument of the problem; '--model.problem.help CLASS' lists them
  --data.batch_size N        paths in a step
  --seed_everything N        the seed (default 0)
  --trainer.NAME VALUE       an argument of Lightning's Trainer: max_steps, default_root_dir, accelerator,
                             devices, precision, ..."""

_CHECKPOINT = """\
  --ckpt_path FILE           a checkpoint, or 'last' for the newest under ./lightning_logs
  --allow_import MODULE      let the checkpoint use classes from your own module (a name or a .py file)"""

COMMAND_HELP = {
    "fit": f"""\
Examples:
  fbsde-lightning fit --config configs/merton.yaml --model SumLocal2 --seed_everything 1
  fbsde-lightning fit --config configs/merton.yaml --tolerance 1e-4
  fbsde-lightning fit --ckpt_path last --trainer.max_steps 2000

Trains a solver and writes the run to lightning_logs/version_N, or continues a run in its own folder.

{_CHECKPOINT}
  --print_config             print the whole config, and stop

{_SETTINGS}""",
    "validate": f"""\
Example:
  fbsde-lightning validate --ckpt_path last

Scores a checkpoint on fresh paths, and writes nothing. It takes the --trainer options of fit.

{_CHECKPOINT}
  --seed_everything N        the seed of the paths (default: the run's)""",
    "predict": f"""\
Example:
  fbsde-lightning predict --ckpt_path last --points points.csv --out values.csv

Adds y, the gradient (delta), Z, whether to exercise, and a flag for extrapolation to each point.

{_CHECKPOINT}
  --points FILE              a CSV file with a column t, and one for each state: by its name, or x1 ... xd
  --out FILE                 the CSV file to write
  --tolerance X              also add each point's corrected value, with a 95% interval within this relative error
  --seed N                   the seed of the paths that correct it (default 0)""",
    "sensitivities": f"""\
Examples:
  fbsde-lightning sensitivities --ckpt_path last
  fbsde-lightning sensitivities --ckpt_path last --of spot volatility payoff.strike --out greeks.csv

Prints derivatives of Y0 in the problem's arguments, each with its 95% interval.

{_CHECKPOINT}
  --of NAME ...              arguments of the problem, initial_state or time; by default, an option's Greeks
  --order N                  1 or 2, for the names in --of (default 1)
  --tolerance X              the relative error to reach (default 0.01, or 0.05 for a second derivative)
  --max_time SECONDS         for each name
  --out FILE                 also write the table as CSV
  --seed N                   the seed of the paths (default 0)
  --trainer.devices N        share the paths among processes; --trainer.strategy and accelerator apply too""",
    "report": f"""\
Example:
  fbsde-lightning report --ckpt_path last --out figures

Draws the learned values and hedges, the exposure profile, and any exercise or trading decisions.
For the smart grid it draws a scenario, and writes the mean schedule.

{_CHECKPOINT}
  --out DIR                  the folder for the figures
  --seed N                   the seed of the paths drawn (default 0)""",
    "sweep": f"""\
Example:
  fbsde-lightning sweep --config base.yaml --cases book.csv --out values.csv --tolerance 5e-3 --derivatives spot

Solves the problem once for each row of a table. After a stop, the same command goes on where it was.

  --cases FILE               a CSV file or a workbook, with a column for each argument that changes
  --out FILE                 the CSV file to write; the runs are kept in a folder beside it
  --derivatives NAME ...     also differentiate each case in these arguments, or in time
  --second_derivatives NAME ...
  --derivative_tolerance X   the relative error of those (default 0.01, or 0.05 for a second derivative)
  --workers N                fits at a time (default: one for each core, as far as the memory allows)

{_SETTINGS}""",
    "compare": f"""\
Example:
  fbsde-lightning compare --config configs/merton.yaml --solvers Global SumLocal2 --seeds 1 2 3 --out out/merton

Prints a table, and writes results.csv and convergence.png. A second call reuses the finished runs.

  --out DIR                  the folder for the runs and the results
  --solvers NAME ...         default: all that can solve the problem
  --seeds N ...              default: the config's seed
  --workers N                fits at a time (default 1, which keeps their times comparable)

{_SETTINGS}""",
    "price-of-anarchy": f"""\
Example:
  fbsde-lightning price-of-anarchy --config configs/smart_grid.yaml --out out/anarchy

Solves the game and the planner for each share, and writes price_of_anarchy.csv and two figures.
A second call reuses the finished fits.

  --out DIR                  the folder for the runs and the results
  --shares X ...             shares of standard consumers (default 0 0.1 0.5 0.95)
  --exact                    use the exact solution, and no networks, where there is one
  --workers N                fits at a time (default: one for each core)

{_SETTINGS}""",
    "households": f"""\
Example:
  fbsde-lightning households --ckpt_path last --sizes 10 100 1000 --out out/households

Plays a SmartGrid run's strategy in populations of these sizes, at the prices that they really set.
Prints a table, and writes households.csv and households.png.

{_CHECKPOINT}
  --sizes N ...              numbers of households (default 10 100 1000)
  --out DIR                  the folder for the table and the figure
  --seed N                   the seed of the paths (default 0)""",
    "configs": """\
Examples:
  fbsde-lightning configs
  fbsde-lightning configs merton --out merton.yaml

Lists the shipped configs, or prints one.

  --out FILE                 write it to a new file""",
}

"""Each shipped equation with its config: the worst relative error of Y0 on seeds 1 and 2, and seed 1's cost."""

from common import chosen, fit, print_header, print_row, relative_error, side_by_side

configs = chosen(
    "hjb", "hjb_strong", "allen_cahn", "barenblatt", "default_risk", "bender_zhang", "merton_best_of", "kou", "cgmy",
    "cgmy_finite_variation", "cgmy_infinite_variation", "different_rates", "merton_jump_driver", "smart_grid",
)  # fmt: skip

second = side_by_side(fit, [(config, "--seed_everything", 2) for config in configs], __doc__)
print_header("Config", "Reference", "Error", "Process (s)", "Training (s)", "Peak (MB)")
for config in configs:
    results = [fit(config, "--seed_everything", 1, timed=True), second[config, "--seed_everything", 2]]
    costs = (f"{results[0][key]:.0f}" for key in ("process_seconds", "seconds", "peak_memory_mb"))
    print_row(f"`{config}`", f"{results[0]['reference'][0]:.7g}", f"{max(map(relative_error, results)):.3%}", *costs)

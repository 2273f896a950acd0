"""A battery on a day and on a week of hourly prices, against a linear programme and against backward induction."""

from battery_values import by_backward_induction, by_linear_programme, made_up_prices
from common import chosen, option, print_header, print_row, solve

import fbsde_lightning as fl

SIZES = {
    "plain": {},
    "sized": {"power": 2.0, "energy": 6.0, "initial_charge": 3.0, "final_charge": 3.0, "cycle_cost": 8.0},
}

if __name__ == "__main__":
    print_header("Prices", "Battery", "Noise", "Seed", "Error", "Error bar", "Converged", "Holds", "Seconds")
    for span in chosen("day", "week"):
        prices = made_up_prices(1 if span == "day" else 7)
        for name in chosen(*SIZES):
            for noise in chosen("none", "default"):
                quiet = {"volatility": 0, "spike_intensity": 0} if noise == "none" else {}
                truth = (by_linear_programme if quiet else by_backward_induction)(prices, **SIZES[name])
                for seed in option("seeds", [1, 2]):
                    battery = fl.Battery(prices=prices, **SIZES[name], **quiet)
                    result = solve(battery, seed=seed, tolerance=1e-3 if quiet else 3e-3, max_time=600).result
                    estimate = result["estimate"]
                    answer, (low, high) = estimate["corrected_y0"][0], estimate["interval"][0]
                    print_row(
                        span, name, noise, seed, f"{answer / truth - 1:+.3%}", f"{(high - answer) / truth:.3%}",
                        "yes" if result["converged"] else "no", "yes" if low <= truth <= high else "no",
                        f"{result['whole_seconds']:.0f}",
                    )  # fmt: skip

"""Tables and summaries for the terminal."""

from collections.abc import Sequence
from typing import Any

from ..equation.report import Report
from ..estimation.verdict import ADVICE, headline, with_error


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))


def number(value: float | str | None, spec: str = ".7g") -> str:
    return "-" if value is None else format(value, spec)


def numbers(values: Sequence[float | None], spec: str = ".7g") -> str:
    return ", ".join(number(value, spec) for value in values[:4]) + (", ..." if len(values) > 4 else "")


def _outcomes(outcomes: dict[str, dict[str, Any]], report: Report) -> str:
    lines: dict[str, list[str]] = {}
    for key, found in outcomes.items():
        shown = f"{with_error(found['value'], found['interval'][1])} {found['unit']}".rstrip()
        lines.setdefault(report.outcome_titles.get(key, key), []).append(shown)
    listed = (f"\n  {name:<20} {', or '.join(values)}" for name, values in lines.items())
    return f"\n{report.outcomes_heading}{''.join(listed)}"


def _bound(estimate: dict[str, Any], name: str, index: int) -> str:
    return f"{number(estimate[name][index])} ± {number(estimate[f'{name}_margin'][index], '.1e')}"


def summary(result: dict[str, Any], report: Report, *further: tuple[str, str]) -> str:
    """A run's result.json, in a few lines."""
    estimate, reference = result["estimate"], result["reference"]
    intervals = ", ".join(f"[{numbers(pair)}]" for pair in estimate["interval"][:4])
    parts = {name: max(filter(None, part), default=0) for name, part in estimate["parts"].items()}
    largest = estimate["largest_part"]
    lines = [
        (
            "Answer",
            headline(estimate)[0]
            + (" in continuous time" if estimate["continuous_time"] else f", of {result['time_steps']} steps"),
        ),
        ("95% interval", intervals),
        ("Parts of the error", ", ".join(f"{name} {size:.1e}" for name, size in parts.items() if size) or "none"),
        ("Largest", f"{largest}: {ADVICE[largest]}"),
    ]
    if "lower_bound" in estimate:
        kind = "" if estimate["bounds_hold"] else "; only approximate for this equation"
        for index in range(min(len(result["y0"]), 4)):
            low, high = (_bound(estimate, name, index) for name in ("lower_bound", "upper_bound"))
            lines.append(("Bounds" * (index == 0), f"{low} to {high}, on {estimate['bound_dates']} dates{kind}"))
    if "policy_value" in estimate:
        lines.append(("Policy's value", f"{_bound(estimate, 'policy_value', 0)}; the best is at least as good"))
    lines.append(("Solver's own Y0", numbers(result["y0"])))
    if reference is not None:
        pairs = zip(estimate["corrected_y0"], reference, strict=True)
        miss = max(abs(own - true) if own is not None else float("nan") for own, true in pairs)
        errors = f"{miss:.1e} in the answer, {number(result['error'], '.1e')} in the solver's own Y0"
        lines += [("Reference", numbers(reference)), ("Error", errors)]
    lines += report.summary_lines(result)
    if found := estimate.get("predict_error"):
        of_z = f", Z {numbers(found['z'], '.1e')}" if found["z"] else ""
        lines.append(("Error of predict", f"Y {numbers(found['y'], '.1e')}{of_z}, typically, along paths"))
    along = [f"{name} {result[key]:.1e}" for name, key in (("Y", "path_error_y"), ("Z", "path_error_z")) if result[key]]
    if along:
        lines.append(("Error along paths", ", ".join(along) + ", against the reference"))
    lines += [("Terminal mismatch", numbers(estimate["terminal_mismatch"], ".1e")), *further]
    text = f"{result['solver']} on {result['problem']}\n" + "\n".join(f"  {name:<21}{value}" for name, value in lines)
    if outcomes := result.get("outcomes"):
        text += _outcomes(outcomes, report)
    text += "".join(f"\nNote: {note}." for note in estimate["notes"])
    if not result["converged"]:
        text += f"\nNOT CONVERGED: {'; '.join(estimate['warnings'])}.\nDo not rely on this answer."
    return text

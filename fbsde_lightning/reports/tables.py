"""Tables and summaries for the terminal."""

from collections.abc import Sequence
from typing import Any


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows))


def number(value: float | str | None, spec: str = ".7g") -> str:
    return "-" if value is None else format(value, spec)


def numbers(values: Sequence[float | None], spec: str = ".7g") -> str:
    return ", ".join(number(value, spec) for value in values[:4]) + (", ..." if len(values) > 4 else "")


def summary(result: dict[str, Any], *further: tuple[str, str]) -> str:
    """A run's result.json, in a few lines."""
    estimate = result["estimate"]
    lines = [("Y0", numbers(result["y0"]))]
    if result["reference"] is not None:
        lines += [("Reference", numbers(result["reference"])), ("Error", number(result["error"], ".1e"))]
    along = [f"{name} {result[key]:.1e}" for name, key in (("Y", "path_error_y"), ("Z", "path_error_z")) if result[key]]
    if along:
        lines.append(("Path error (RMS)", ", ".join(along)))
    intervals = ", ".join(f"[{numbers(pair)}]" for pair in estimate["interval"][:4])
    lines += [
        ("Corrected Y0", f"{numbers(estimate['corrected_y0'])}, 95% interval {intervals}"),
        ("", "(sampling error only: not the time grid, a nonlinear driver or coupling)"),
        ("Terminal mismatch", numbers(estimate["terminal_mismatch"], ".1e")),
        *further,
    ]
    text = f"{result['solver']} on {result['problem']}\n" + "\n".join(f"  {name:<19}{value}" for name, value in lines)
    if not result["converged"]:
        text += f"\nNOT CONVERGED: {'; '.join(estimate['warnings'])}.\nDo not rely on this Y0. Train for more steps."
    return text

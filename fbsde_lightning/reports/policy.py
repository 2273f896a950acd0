"""The learned policy of a control problem."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..model.fitted import FittedModel
from ..model.simulated_paths import simulate
from .figures import literal, panels, state_label

_PATHS, _MOST_COMPONENTS = 1000, 4
_SHARES_OF_MATURITY = (0.1, 0.5, 0.9)


def draw_policy(model: FittedModel, seed: int) -> Figure:
    """For each of the first components: the control over time, and against the state at the points of paths."""
    paths, equation = simulate(model, _PATHS, seed), model.equation
    assert paths.control is not None
    t, x = paths.t[:-1].numpy(), paths.x[:, :-1].numpy()
    controls = np.ma.array(paths.control.numpy(), mask=~paths.alive[:, :-1, None].expand_as(paths.control).numpy())
    count = min(controls.shape[2], _MOST_COMPONENTS)
    figure, axes = panels(count, 2)
    figure.suptitle(f"{literal(equation.name)}: the learned policy")
    dates = sorted({int(share * len(t)) for share in _SHARES_OF_MATURITY})
    for index, (over_time, against_state) in enumerate(zip(axes[::2], axes[1::2], strict=True)):
        control, name = controls[..., index], "control" + f" {index + 1}" * (controls.shape[2] > 1)
        _draw_over_time(over_time, t, control, name)
        if equation.dim == 2:
            middle = len(t) // 2
            dots = against_state.scatter(x[:, middle, 0], x[:, middle, 1], 8, control[:, middle], linewidths=0)
            against_state.set(
                xlabel=state_label(model.problem, 0), ylabel=state_label(model.problem, 1), title=f"t = {t[middle]:.3g}"
            )
            figure.colorbar(dots, label=name)
            continue
        state = _most_telling(x[:, len(t) // 2], control[:, len(t) // 2].filled(0))
        for date in reversed(dates):
            against_state.plot(x[:, date, state], control[:, date], ".", markersize=4, label=f"t = {t[date]:.3g}")
        against_state.set(xlabel=state_label(model.problem, state), ylabel=name, ylim=over_time.get_ylim())
        against_state.legend(frameon=False, markerscale=2)
    return figure


def _draw_over_time(panel: Axes, t: np.ndarray, control: np.ma.MaskedArray, name: str) -> None:
    reached = [date for date in range(len(t)) if control[:, date].count()]
    low, high = np.array([np.quantile(control[:, date].compressed(), [0.05, 0.95]) for date in reached]).T
    panel.fill_between(t[reached], low, high, alpha=0.25, step="post", label="90% of the paths")
    panel.step(t, control.mean(0), where="post", label="mean")
    # A control that is constant but for the networks' error must not be blown up to fill the panel.
    margin = 0.05 * max(control.max() - control.min(), np.abs(control).max(), 1e-30)
    panel.set(xlabel="time", ylabel=name, ylim=(control.min() - margin, control.max() + margin))
    panel.legend(frameon=False)


def _most_telling(x: np.ndarray, control: np.ndarray) -> int:
    """The component of the states (paths, d) that the control is most correlated with."""
    centred = x - x.mean(0)
    return int((np.abs((control - control.mean()) @ centred) / centred.std(0).clip(min=1e-30)).argmax())

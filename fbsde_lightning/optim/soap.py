"""The optimiser and its learning-rate schedule."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

# Gradients shrink a hundredfold in a fit. A long memory of their first sizes would slow the networks' late steps.
# A level's must be long, or its steps would depend on its own last errors, and Y would lose the plain mean.
_MEMORY, _LEVEL_MEMORY = 0.9, 0.99
# Under this size a level's gradient is no longer normalised, so the level becomes a running mean of its errors.
_LEVEL_FLOOR = 0.1
_REFRESH_EVERY = 10
# In usual sizes of a gradient.
_LARGEST = 10.0
# A longer side of a matrix is left unrotated, so that the work stays linear in the dimension.
_LONGEST_SIDE = 128
# Shares of a cycle.
_WARM_UP, _AVERAGED = 0.03, 0.4


class Soap(torch.optim.Optimizer):
    """Adam in the eigenbasis of each weight matrix's gradient covariance (SOAP: Vyas et al., 2024).

    These losses are ill-conditioned least squares on small matrices, where the rotation is cheap and saves
    most of Adam's steps. Other shapes get Adam: the levels of Y with a large epsilon, and the rest, in a group that
    says `plain_vectors`, with the usual one.
    """

    def __init__(self, parameters: Iterable[Any], lr: float, momentum: float) -> None:
        super().__init__(parameters, {"lr": lr, "momentum": momentum, "average_weight": 0.0})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        floor = 1e-9 if parameter.ndim == 2 or group.get("plain_vectors") else _LEVEL_FLOOR
                        direction = _direction(self.state[parameter], parameter.grad, group["momentum"], floor)
                        parameter.sub_(direction, alpha=group["lr"])
                        if group["average_weight"]:
                            _average(self.state[parameter], parameter, group["average_weight"], group["adopt_average"])
        return loss


def _direction(state: dict[str, Any], gradient: Tensor, momentum: float, floor: float) -> Tensor:
    sides = [side for side, size in enumerate(gradient.shape) if gradient.ndim == 2 and 1 < size <= _LONGEST_SIDE]
    if not state:
        state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
        for side in sides:
            identity = torch.eye(gradient.shape[side], device=gradient.device, dtype=gradient.dtype)
            state[f"basis{side}"], state[f"covariance{side}"] = identity, torch.zeros_like(identity)
    count = state["count"] = state["count"] + 1
    memory = _LEVEL_MEMORY if floor == _LEVEL_FLOOR else _MEMORY

    if gradient.ndim == 2 and count > _REFRESH_EVERY:
        # One huge gradient would stay in the remembered sizes for many steps, and stall all of them. The
        # levels take theirs whole, so that Y keeps the plain mean.
        usual = state["square"].sum() / (1 - memory**count)
        gradient = gradient * torch.where(usual > 0, _LARGEST * usual.sqrt() / gradient.norm(), 1).clamp(max=1)
    state["mean"].lerp_(gradient, 1 - momentum)
    rotated = torch.stack([gradient, state["mean"]])
    for side in sides:
        basis = state[f"basis{side}"]
        rotated = rotated @ basis if side else basis.T @ rotated
    state["square"].lerp_(rotated[0].square(), 1 - memory)
    size = (state["square"] / (1 - memory**count)).sqrt_().add_(floor)
    # The clamp guards the few steps after a basis turns, when the remembered sizes lag behind it.
    direction = (rotated[1] / size).div_(1 - momentum**count).clamp_(-4, 4)

    for side in sides:
        basis, covariance = state[f"basis{side}"], state[f"covariance{side}"]
        direction = direction @ basis.T if side else basis @ direction
        rows = gradient.T if side else gradient
        covariance.addmm_(rows, rows.T, beta=_MEMORY, alpha=1 - _MEMORY)
        if count < _REFRESH_EVERY or count % _REFRESH_EVERY == 0:
            # One step of orthogonal iteration. Unlike eigh, QR needs no host sync.
            image = covariance @ basis
            order = (basis * image).sum(0).argsort(descending=True, stable=True)
            state["square"] = state["square"].index_select(side, order)
            image = image[:, order] / covariance.trace().clamp(min=1e-30) + 1e-7 * basis[:, order]
            basis.copy_(torch.linalg.qr(image).Q)
    return direction


def _average(state: dict[str, Any], parameter: Tensor, weight: float, adopt: bool) -> None:
    if "average" not in state:
        state["average"] = parameter.clone()
    state["average"].lerp_(parameter, weight)
    if adopt:
        parameter.copy_(state["average"])


def schedule(peak: float, step: int, first: int, last: int) -> dict[str, Any]:
    """The optimiser's settings at a step of the cycle from `first` to `last`.

    The rate warms up and then falls to zero. The last step adopts the mean of the late weights, which holds less
    noise than any of them. An extended run starts a new cycle, whose peak is lower the less training is added.
    """
    length, done = max(last - first, 1), step - first
    warm = min(1.0, (done + 1) / (_WARM_UP * length + 1))
    averaged = done + 1 - int((1 - _AVERAGED) * length)
    return {
        "lr": peak * length / max(last, 1) * warm * max(0.0, 1 - done / length),
        "average_weight": 1 / averaged if averaged > 0 else 0.0,
        "adopt_average": step == last - 1,
    }

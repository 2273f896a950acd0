"""The terminal loss: carry Y forward from a learned Y0, and match g at maturity."""

from dataclasses import replace

from torch import Tensor

from ..simulation.noise_batch import Noise
from .base import Solver
from .losses import mean_square, weighted


class Global(Solver):
    """Fits the mismatch r = Y(T) - g(X(T)), where Y' = Y - f dt + Z dW + (jump network - its mean) from a learned Y0.

    Y0 minimises E r². The martingale minimises Huber's smooth loss, E 2c² √(1 + r²/c²) with c = 2 E|r|, so that one
    huge jump cannot undo its training; any martingale leaves Y0 unbiased. With full gradients, both minimise E r².

    It has the most accurate Y0, and no u(t, x) after time 0.
    """

    has_value_network = False
    _steps, _batch, _rate = 320, 256, 0.02

    def loss(self, noise: Noise) -> Tensor:
        path = self.trajectory(noise)
        if not self.backward_scheme.full_gradients:
            pull = path.errors()[:1].detach() / self.scale * (2 / path.y.shape[1]) / self.scale
            typical = 2 * pull.abs().mean(1, keepdim=True).clamp(min=1e-30)
            path = replace(path, martingale=weighted(path.martingale, (1 + (pull / typical).square()).rsqrt()))
        return mean_square(path.errors()[:1], self.scale) + self._penalty(path)

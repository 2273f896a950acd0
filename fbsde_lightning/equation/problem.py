"""The contract between an equation and everything that works on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.errors import InputError, real, shown, whole
from ..core.parts import Part
from ..noise.jumps import Jumps, JumpStep
from ..noise.marks import symmetric_root

MAX_DIM = 10_000
MAX_TIME_STEPS = 100_000


@dataclass(frozen=True)
class CommonNoise:
    """Says that some components of Y may depend on the common noise only. Jumps count as common.

    Args:
        values: The indices of those components of Y.
        states: The indices of the components of X that the common noise alone drives.
        brownian: The indices of the common components of W.
    """

    values: Sequence[int]
    states: Sequence[int]
    brownian: Sequence[int]


class Problem(Part):
    """A forward-backward SDE with jumps. Subclass it, and override `terminal` and the terms that are not zero.

        dX = drift(t, X, Y) dt + diffusion(t, X, Y) dW + ∫ jump(t, X-, e) Ñ(dt, de)
        dY = -driver(t, X, Y, Z, G) dt + Z dW + ∫ U(e) Ñ(dt, de),     Y(T) = terminal(X(T))

    Mind the sign: discounting at rate r is the driver -r y. With Y = u(t, X), Z is diffusionᵀ ∇u and not ∇u itself,
    and G = ∫ U(e) jump_weight(e) nu(de). Ñ is compensated, so the jumps add nothing to the mean of X.

    Every method takes n rows at once and treats each on its own: t is (n, 1), x is (n, d), y is (n, k),
    z is (n, k, m) and a mark is (n, q). Tensors kept as attributes follow the solver's device and precision.

    Args:
        initial_state: X(0), a number or d numbers. Y0 is reported at this point.
        maturity: T.
        time_steps: The number of equal steps from 0 to T.
        value_dim: k, the number of components of Y.
        brownian_dim: m. By default d if `diffusion` is overridden, and 0 if not.
        jumps: `CompoundPoisson`, `Cox`, `VarianceGammaJumps` or `TruncatedLevy`.
        initial_distribution: If given, training draws X(0) from it, and one fit gives u(0, x) on its whole range.
        correlation: The (m, m) correlation matrix of W. By default the components are independent.
        common_noise: The components of Y that may depend on part of the noise only.
    """

    def __init__(
        self,
        *,
        initial_state: float | Sequence[float] | Tensor,
        maturity: float = 1.0,
        time_steps: int = 50,
        value_dim: int = 1,
        brownian_dim: int | None = None,
        jumps: Jumps | None = None,
        initial_distribution: Distribution | None = None,
        correlation: Sequence[Sequence[float]] | Tensor | None = None,
        common_noise: CommonNoise | None = None,
    ) -> None:
        self.initial_state = torch.atleast_1d(torch.as_tensor(initial_state, dtype=torch.float64))
        if self.initial_state.ndim != 1 or not self.initial_state.isfinite().all():
            raise InputError(f"initial_state must be a finite number or a list of them, got {shown(initial_state)}")
        self.dim = whole("the length of initial_state", len(self.initial_state), most=MAX_DIM)
        self.maturity = real("maturity", maturity, above=0)
        self.time_steps = whole("time_steps", time_steps, most=MAX_TIME_STEPS)
        self.dt = self.maturity / self.time_steps
        self.value_dim = whole("value_dim", value_dim, most=MAX_DIM)
        if brownian_dim is None:
            brownian_dim = 0 if type(self).diffusion is Problem.diffusion else self.dim
        self.brownian_dim = whole("brownian_dim", brownian_dim, least=0, most=MAX_DIM)
        if jumps is not None and not isinstance(jumps, Jumps):
            raise InputError(f"jumps must be jump noise, such as CompoundPoisson(...), got {shown(jumps)}")
        self.jumps = jumps
        self.initial_distribution = initial_distribution
        self.common_noise = common_noise
        self._brownian_mixing = None if correlation is None else _mixing(correlation, self.brownian_dim)

    # The equation

    def drift(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """b, (n, d)."""
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """sigma: its diagonal (n, d), or the full (n, d, m)."""
        return x.new_zeros(len(x), self.dim, 0)

    def jump(self, t: Tensor, x: Tensor, mark: Tensor) -> Tensor:
        """beta, (n, d): how far a jump with this mark moves X. By default, by the mark itself."""
        return mark

    def intensity(self, t: Tensor, x: Tensor) -> Tensor:
        """lambda, (n, 1), never negative: the rate of `Cox` jumps."""
        raise InputError(f"{type(self).__name__} has Cox jumps, so it must define intensity(t, x)")

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor, jump_term: Tensor) -> Tensor:
        """f, (n, k), in dY = -f dt + ...; `z` is diffusionᵀ ∇u, and `jump_term` is G, (n, k)."""
        return torch.zeros_like(y)

    def jump_weight(self, mark: Tensor) -> Tensor:
        """rho, (n, 1): the weight in G = ∫ U(e) rho(e) nu(de)."""
        return mark.new_ones(len(mark), 1)

    def terminal(self, x: Tensor) -> Tensor:
        """g, (n, k)."""
        raise InputError(f"{type(self).__name__} must define terminal(x)")

    # What is known of the solution. It is used to score a solver, which never reads it.

    def exact_value(self, t: Tensor, x: Tensor) -> Tensor | None:
        """u(t, x), (n, k), or None. It is called with float64 on the CPU. If autograd follows it, Z is scored too."""
        return None

    def reference(self) -> list[float] | None:
        """The true Y0 at `initial_state`, or None."""
        value = self.exact_value(self.initial_state.new_zeros(1, 1), self.initial_state[None])
        return None if value is None else value[0].tolist()

    # Optional, for speed and accuracy

    def features(self, t: Tensor, x: Tensor) -> Tensor:
        """(n, any): what the networks see of the state, beside the time. It is scaled for you."""
        return x

    def after_jumps(self, t: Tensor, x: Tensor, jumps: JumpStep) -> Tensor:
        """The state (n, d) after one step's jumps alone: x plus the sum of `jump` over the marks."""
        return x + self._sum_over_marks(t, x, jumps.marks, jumps.weights)

    def jump_compensator(self, t: Tensor, x: Tensor) -> Tensor:
        """∫ jump(t, x, e) nu(de), (n, d), by quadrature. In general, it is the mean of (after_jumps - x) / dt."""
        assert self.jumps is not None
        nodes, weights = self.jumps.quadrature(self.dt)
        mean = self._sum_over_marks(t, x, nodes.expand(len(x), -1, -1), weights)
        return mean * self.intensity(t, x) if self.jumps.state_dependent else mean

    def step(self, t: Tensor, x: Tensor, y: Tensor, brownian: Tensor, jumps: JumpStep | None) -> Tensor:
        """X(t + dt), (n, d), from the increment `brownian` (n, m). This is Euler's step: override an exact one."""
        start, drift = x, self.drift(t, x, y)
        if jumps is not None:
            start, drift = self.after_jumps(t, x, jumps), drift - self.jump_compensator(t, x)
        return start + drift * self.dt + diffuse(self.diffusion(t, x, y), brownian)

    def _sum_over_marks(self, t: Tensor, x: Tensor, marks: Tensor, weights: Tensor) -> Tensor:
        rows, slots, _ = marks.shape
        moves = self.jump(t.repeat_interleave(slots, 0), x.repeat_interleave(slots, 0), marks.flatten(0, 1))
        return (moves.reshape(rows, slots, self.dim) * weights.unsqueeze(-1)).sum(1)


def diffuse(diffusion: Tensor, brownian: Tensor) -> Tensor:
    """sigma dW, (n, d), for a diagonal or a full sigma."""
    if diffusion.ndim == 2:
        return diffusion * brownian
    if diffusion.stride(0) == 0:
        # One matrix, expanded over the rows.
        return brownian @ diffusion[0].T
    return (diffusion * brownian.unsqueeze(1)).sum(-1)


def z_from_gradient(diffusion: Tensor, gradient: Tensor) -> Tensor:
    """Z = sigmaᵀ ∇u, (n, k, m), from the gradient (n, k, d)."""
    return gradient * diffusion.unsqueeze(1) if diffusion.ndim == 2 else gradient @ diffusion


def _mixing(correlation: Sequence[Sequence[float]] | Tensor, dim: int) -> Tensor:
    """A square root of the correlation matrix. Unlike Cholesky's, it exists for perfect correlation too."""
    try:
        matrix = torch.as_tensor(correlation, dtype=torch.float64)
    except (TypeError, ValueError):
        matrix = torch.zeros(0)
    if matrix.shape != (dim, dim) or not matrix.allclose(matrix.T) or (matrix.diag() - 1).abs().max() > 1e-6:
        raise InputError(f"correlation must be a symmetric {dim} by {dim} matrix with ones on its diagonal")
    if (lowest := torch.linalg.eigvalsh(matrix)[0]) < -1e-6:
        raise InputError(f"correlation must be positive semi-definite, but has the eigenvalue {lowest:.3g}")
    return symmetric_root(matrix)

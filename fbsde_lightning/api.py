"""The public names. What is listed here is promised to users."""

from .core.errors import DivergenceError, InputError
from .equation.problem import CommonNoise, Problem
from .estimation.solution import Solution, load
from .noise.jumps import JumpStep
from .noise.levy import TruncatedLevy
from .noise.poisson import CompoundPoisson, Cox
from .noise.variance_gamma import VarianceGammaJumps
from .problems.benchmarks import HJB, AllenCahn, Barenblatt, BenderZhang, DefaultRisk, DifferentRates, MertonJumpDriver
from .problems.pricing.levy_models import CGMY, Kou, VarianceGamma
from .problems.pricing.merton import BlackScholes, Merton
from .problems.pricing.payoffs import BasketCall, Call, GeometricBasketCall, MaxCall, Payoff, Put
from .problems.smart_grid.model import SmartGrid
from .simulation.data import NoiseDataModule
from .solvers.base import Solver
from .solvers.terminal import Global
from .solvers.value import SumLocal1, SumLocal2, SumLocalReg, SumMultiStep1, SumMultiStep2, SumMultiStepReg
from .training.run import solve

__all__ = [
    "CGMY", "HJB", "AllenCahn", "Barenblatt", "BasketCall", "BenderZhang", "BlackScholes", "Call", "CommonNoise",
    "CompoundPoisson", "Cox", "DefaultRisk", "DifferentRates", "DivergenceError", "GeometricBasketCall", "Global",
    "InputError", "JumpStep", "Kou", "MaxCall", "Merton", "MertonJumpDriver", "NoiseDataModule", "Payoff", "Problem",
    "Put", "SmartGrid", "Solution", "Solver", "SumLocal1", "SumLocal2", "SumLocalReg", "SumMultiStep1",
    "SumMultiStep2", "SumMultiStepReg", "TruncatedLevy", "VarianceGamma", "VarianceGammaJumps", "load", "solve",
]  # fmt: skip

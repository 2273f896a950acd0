"""The public names. What is imported here is promised to users, and configs may name its classes without a module."""

from .core.errors import DivergenceError, InputError
from .equation.control import Maximize, Minimize
from .equation.declarations import CommonNoise, MeanField
from .equation.problem import Problem
from .equation.report import Report
from .equation.states import State
from .model.trajectory import Trajectory
from .noise.jumps import JumpStep
from .noise.levy import TruncatedLevy
from .noise.poisson import CompoundPoisson, Cox
from .noise.variance_gamma import VarianceGammaJumps
from .problems.benchmarks import HJB, AllenCahn, Barenblatt, BenderZhang, DefaultRisk, DifferentRates, MertonJumpDriver
from .problems.control import EntropicRisk, LinearQuadraticControl
from .problems.energy import Battery, Swing
from .problems.mean_field import PriceImpact, SystemicRisk
from .problems.pricing.autocallable import Autocallable
from .problems.pricing.heston import Bates, Heston
from .problems.pricing.levy_models import CGMY, Kou, VarianceGamma
from .problems.pricing.merton import BlackScholes, Merton
from .problems.pricing.payoffs import (
    AsianCall,
    BasketCall,
    BasketPut,
    Call,
    DigitalCall,
    GeometricBasketCall,
    LookbackCall,
    LookbackPut,
    MaxCall,
    Payoff,
    Put,
    WorstOfPut,
)
from .problems.stochastic_control import MarketMaker, Portfolio, UncertainVolatility
from .runs.solve import solve
from .smart_grid.model import SmartGrid
from .solution.solution import Solution, load
from .solvers.base import Solver
from .solvers.collocation import Collocation
from .solvers.policy_iteration import PolicyIteration
from .solvers.terminal import Global
from .solvers.value import SumLocal1, SumLocal2, SumLocalReg, SumMultiStep1, SumMultiStep2, SumMultiStepReg
from .sweeps.sweep import sweep
from .training.data import NoiseDataModule
from .training.monitor import Monitor

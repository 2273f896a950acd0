"""The shipped classes, by the names that configs and checkpoints use. A name, once released, stays."""

from .core.parts import Part
from .noise.levy import TruncatedLevy
from .noise.poisson import CompoundPoisson, Cox
from .noise.variance_gamma import VarianceGammaJumps
from .problems.benchmarks import HJB, AllenCahn, Barenblatt, BenderZhang, DefaultRisk, DifferentRates, MertonJumpDriver
from .problems.pricing.levy_models import CGMY, Kou, VarianceGamma
from .problems.pricing.merton import BlackScholes, Merton
from .problems.pricing.payoffs import BasketCall, Call, GeometricBasketCall, MaxCall, Put
from .problems.smart_grid.model import SmartGrid
from .solvers.terminal import Global
from .solvers.value import SumLocal1, SumLocal2, SumLocalReg, SumMultiStep1, SumMultiStep2, SumMultiStepReg

SOLVERS = (Global, SumLocal1, SumLocal2, SumMultiStep1, SumMultiStep2, SumLocalReg, SumMultiStepReg)
_OPTIONS = (BlackScholes, Merton, VarianceGamma, Kou, CGMY)
_EQUATIONS = (SmartGrid, HJB, AllenCahn, DefaultRisk, DifferentRates, Barenblatt, BenderZhang, MertonJumpDriver)
_PAYOFFS = (Call, Put, MaxCall, BasketCall, GeometricBasketCall)
_NOISE = (CompoundPoisson, Cox, VarianceGammaJumps, TruncatedLevy)

SHIPPED: dict[str, type[Part]] = {cls.__name__: cls for cls in (*SOLVERS, *_OPTIONS, *_EQUATIONS, *_PAYOFFS, *_NOISE)}

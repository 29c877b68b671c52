"""The methods that can be asked for by name."""

from methods.base import Method
from problems.registry import Registry

METHODS: Registry[Method] = Registry(
    kind="method",
    base=Method,
    entries={
        "bfgs": "methods.bfgs:BFGS",
        "gd": "methods.gd:GradientDescent",
        "jpo": "methods.jpo:JPO",
        "supervised": "methods.supervised:Supervised",
        "neural-adjoint": "methods.neural_adjoint:NeuralAdjoint",
        "multistart-bfgs": "methods.multistart:MultistartBFGS",
        "differential-evolution": "methods.differential_evolution:DifferentialEvolution",
        "levenberg-marquardt": "methods.levenberg_marquardt:LevenbergMarquardt",
        "jpo-fallback": "methods.jpo_fallback:JPOFallback",
        "auto": "methods.auto.method:Auto",
        "random-search": "methods.random_search:RandomSearch",
        "adam": "methods.adam:Adam",
        "l-bfgs": "methods.l_bfgs:LBFGS",
        "cma-es": "methods.cma_es:CMAES",
        "mixture-density": "methods.mixture_density:MixtureDensity",
        "gauss-newton": "methods.gauss_newton:GaussNewton",
        "bfgs-tanh": "methods.bfgs_tanh:TanhBFGS",
        "bfgs-sequential": "methods.bfgs_sequential:SequentialBFGS",
    },
    reserved=10,
)


def get(name: str, /, **options: object) -> Method:
    """The method of this name, with checked options. Raises ValueError on a bad name or option."""
    return METHODS.create(name, options)


def names() -> list[str]:
    """The built-in methods, then those that installed packages offer."""
    return METHODS.names()

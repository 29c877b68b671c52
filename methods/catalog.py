"""The registry of built-in methods."""

from methods.base import Method
from problems.support.registry import Registry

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
        "multistart-gauss-newton": "methods.multistart_gauss_newton:MultistartGaussNewton",
        "flow": "methods.flow:NeuralPosterior",
    },
    reserved=10,
)


def get(name: str, /, **options: object) -> Method:
    """Create a method from its name and options.

    Parameters
    ----------
    name : str
        One of `names()`, in any letter case.
    **options
        The method's options, which `jpobench list` shows. Each is converted to its declared type, so text such as
        "1e-3" is accepted.

    Returns
    -------
    Method

    Raises
    ------
    ValueError
        If the name or an option is unknown, or an option's value is invalid.

    Examples
    --------
    >>> import methods
    >>> methods.get("jpo", iterations=500).iterations
    500
    """
    return METHODS.create(name, options)


def names() -> list[str]:
    """List the names that `get` accepts.

    Returns
    -------
    list of str
        The built-in methods, followed by those that installed packages provide through entry points.

    Examples
    --------
    >>> import methods
    >>> methods.names()[:2]
    ['bfgs', 'gd']
    """
    return METHODS.names()

"""The registry of built-in problems."""

from problems.base import Problem
from problems.support.registry import Registry

PROBLEMS: Registry[Problem] = Registry(
    kind="problem",
    base=Problem,
    entries={
        "wave-packet": "problems.wave_packet:WavePacket",
        "billiards": "problems.billiards:Billiards",
        "ks": "problems.ks.problem:KuramotoSivashinsky",
        "fluid": "problems.fluid.problem:Fluid",
        "robotic-arm": "problems.robotic_arm:RoboticArm",
        "thin-film": "problems.thin_film:ThinFilm",
        "seismic": "problems.seismic:Seismic",
        "lorenz96": "problems.lorenz96.problem:Lorenz96",
        "ivim": "problems.ivim:IVIM",
        "orbits": "problems.orbits:Orbits",
        "reflectivity": "problems.xray.reflectivity:Reflectivity",
        "xrr-films": "problems.xray.films:XRRFilms",
    },
    reserved=5,
)


def get(name: str, /, **options: object) -> Problem:
    """Create a problem from its name and options.

    Parameters
    ----------
    name : str
        One of `names()`, in any letter case.
    **options
        The problem's options, which `jpobench list` shows. Each is converted to its declared type, so text such as
        "1e-3" is accepted.

    Returns
    -------
    Problem

    Raises
    ------
    ValueError
        If the name or an option is unknown, or an option's value is invalid.

    Examples
    --------
    >>> import problems
    >>> problems.get("billiards", friction=1).friction
    1.0
    """
    return PROBLEMS.create(name, options)


def names() -> list[str]:
    """List the names that `get` accepts.

    Returns
    -------
    list of str
        The built-in problems, followed by those that installed packages provide through entry points.

    Examples
    --------
    >>> import problems
    >>> problems.names()[:2]
    ['wave-packet', 'billiards']
    """
    return PROBLEMS.names()

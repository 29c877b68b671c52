"""The problems that can be asked for by name."""

from problems.base import Problem
from problems.registry import Registry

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
    },
    reserved=5,
)


def get(name: str, /, **options: object) -> Problem:
    """The problem of this name, with checked options. Raises ValueError on a bad name or option."""
    return PROBLEMS.create(name, options)


def names() -> list[str]:
    """The built-in problems, then those that installed packages offer."""
    return PROBLEMS.names()

"""The xrr-films problem: X-ray reflectivity curves of organic films, measured by the Schreiber group in Tübingen."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, BinaryIO, Literal

import numpy as np
import torch
from torch import Tensor

from problems.base import Context, Examples, Parameter
from problems.measured import MeasuredProblem
from problems.pictures import Curve, Sampled
from problems.xray.parratt import reflectivity

MAX_POINTS = 64
"""A longer curve is thinned to every second point, and a shorter one is padded."""
BACKGROUND = 1e-12

_UNKNOWNS = {
    # name: (the dataset with the researcher's value, the narrow range, the wide range)
    "film_thickness": ("Film_thickness", (0, 1000), (0, 750)),
    "film_roughness": ("Film_roughness", (0, 60), (0, 50)),
    "film_density": ("Film_sld", (1, 14), (0, 60)),
    "oxide_thickness": ("SiOx_thickness", (5, 30), (0, 500)),
    "oxide_roughness": ("SiOx_roughness", (0, 8), (0, 50)),
    "oxide_density": ("SiOx_sld", (15, 19), (0, 60)),
    "silicon_roughness": ("Si_roughness", (0, 5), (0, 50)),
    "silicon_density": ("Si_sld", (19, 21), (0, 60)),
}


@dataclass(frozen=True, kw_only=True)
class XRRFilms(MeasuredProblem, Sampled):
    """Fit 248 measured X-ray curves of organic films as well as their researchers did. You fetch the data.

    The model is air, film, oxide and silicon. The output (n, 64) is log10(scale |r(q + dq)|^2 + 1e-12), with r from
    `parratt.reflectivity`. The context holds `q` (n, 64), `mask` (n, 64), which is 0 where a curve is padded, and
    `absorption` (n, 3), each medium's ratio of absorption to density. The ranges are hard bounds. An example is solved
    within 1% of the loss that a bounded descent reaches from the researcher's fit.

    Parameters
    ----------
    file : str, default "xrr_dataset.h5"
        The data set of the Schreiber group at the University of Tübingen, doi 10.5281/zenodo.6497438.
    ranges : {"narrow", "wide"}, default "narrow"
        "narrow" assumes that the oxide and the silicon are roughly known, and "wide" does not.
    """

    name = "xrr-films"
    confine = True
    tie_rtol = 0.01
    chunk_size = 256
    gpu_chunk_size = 2**14
    data_source = (
        "Download xrr_dataset.h5 from https://doi.org/10.5281/zenodo.6497438 or from the GitHub repository "
        "schreiber-lab/reflectometry-dataset. It is by the Schreiber group at the University of Tübingen."
    )

    file: str = "xrr_dataset.h5"
    ranges: Literal["narrow", "wide"] = "narrow"

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        ranges = {name: narrow if self.ranges == "narrow" else wide for name, (_, narrow, wide) in _UNKNOWNS.items()}
        ranges_of_all = {**ranges, "dq": (-0.002, 0.002), "scale": (0.95, 1.05)}
        return tuple(Parameter(name, *ends) for name, ends in ranges_of_all.items())

    def forward(self, x: Tensor, context: Context) -> Tensor:
        self.check_shape(x)
        roughness, density = torch.cat([x[:, 1:6:3], x[:, 6:7]], 1), torch.cat([x[:, 2:6:3], x[:, 7:8]], 1)
        power = reflectivity(context["q"] + x[:, 8:9], x[:, 0:6:3], roughness, density, context["absorption"])
        return context["mask"] * torch.log10(x[:, 9:] * power + BACKGROUND)

    def target_curve(self, example: Examples) -> Curve:
        is_measured = example.context["mask"] > 0
        q, values = example.context["q"][is_measured], example.target[is_measured]
        return Curve("q, per Å", "log10 reflectivity", q.numpy(), values.numpy())

    def read(self, file: BinaryIO) -> Examples:
        import h5py

        with h5py.File(file, "r") as groups:
            parts = [_read_group(group) for group in groups.values()]
        context = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return Examples(target=context.pop("target"), truth=context.pop("fit"), context=context)  # type: ignore[arg-type]


def _read_group(group: Any) -> dict[str, np.ndarray]:
    """Return the curves of one experiment, with a row for each. A value that they all share is stored only once."""
    q, curves = group["experiment/q"][()], np.atleast_2d(group["experiment/data"][()])
    (kept,) = np.nonzero(q <= group["metadata/q_max_fit"][()])
    kept = kept[:: math.ceil(len(kept) / MAX_POINTS)]
    mask, padded = np.arange(MAX_POINTS) < len(kept), np.resize(kept, MAX_POINTS)
    fit = np.stack([np.broadcast_to(group["fit"][name][()], len(curves)) for name, _, _ in _UNKNOWNS.values()], 1)
    densities = fit[:, [2, 5, 7]]
    return {
        "q": np.tile(q[padded], (len(curves), 1)),
        "mask": np.tile(mask, (len(curves), 1)),
        "absorption": densities.imag / densities.real,
        "target": mask * np.log10(curves[:, padded]),
        "fit": np.hstack([fit.real, np.tile([0, 1], (len(curves), 1))]),
    }

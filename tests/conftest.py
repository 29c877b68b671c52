"""Settings that keep every test on this machine, on one thread, and repeatable."""

import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from harness.scheduling.local_ray import BEFORE_IMPORT

os.environ.update(BEFORE_IMPORT, AWS_EC2_METADATA_DISABLED="true")
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # or a stray call would start Ray with its defaults
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("RAY_ADDRESS", None)

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def emulated_gpus(tmp_path_factory):
    """Gives the environment of a host with these cards. torch loads the device as it would a vendor's."""
    folder = tmp_path_factory.mktemp("emulated")
    shutil.copy(Path(__file__).parent / "devices/emulated.py", folder)
    (folder / "emulated-1.dist-info").mkdir()
    (folder / "emulated-1.dist-info/METADATA").write_text("Name: emulated\nVersion: 1\n")
    (folder / "emulated-1.dist-info/entry_points.txt").write_text("[torch.backends]\nemu = emulated:install\n")
    path = os.pathsep.join(filter(None, (str(folder), os.environ.get("PYTHONPATH"))))

    def environment(cards, broken=""):
        return {"PYTHONPATH": path, "JPOBENCH_DEVICE": "emu", "CUDA_VISIBLE_DEVICES": cards, "EMU_BROKEN": broken}

    return environment


@pytest.fixture(scope="session")
def xrr_file(tmp_path_factory):
    """A file in the layout of the measured X-ray set, with six curves that refnx has computed from their fits."""
    import h5py
    import numpy as np
    from refnx.reflect import abeles

    rng, path = np.random.default_rng(100), tmp_path_factory.mktemp("xrr") / "xrr_dataset.h5"
    with h5py.File(path, "w") as file:
        for name, count, q, q_max in (
            ("series", 5, np.linspace(0.02, 0.2, 50), 0.15),
            ("single", 1, np.linspace(0.02, 0.3, 100), 0.3),
        ):
            thickness = rng.uniform(80, 300, count)
            fit = {"Film_roughness": 6.0, "Film_sld": 10 + 0.02j, "SiOx_thickness": 12.0, "SiOx_roughness": 2.0}
            fit |= {"SiOx_sld": 17.5 + 0.2j, "Si_roughness": 1.0, "Si_sld": 20.1 + 0.45j}
            layers = [[[0, 0, 0, 0], [each, 10, 0.02, 6], [12, 17.5, 0.2, 2], [0, 20.1, 0.45, 1]] for each in thickness]
            curves = np.array([abeles(q, np.array(each, float)) for each in layers])
            file[f"{name}/experiment/q"], file[f"{name}/metadata/q_max_fit"] = q, q_max
            file[f"{name}/experiment/data"] = (curves * np.exp(rng.normal(0, 1e-3, curves.shape))).squeeze()
            file[f"{name}/fit/Film_thickness"] = thickness.squeeze()
            for key, value in fit.items():
                file[f"{name}/fit/{key}"] = np.full(count, value).squeeze()
    return path


@pytest.fixture
def beside_xrr_file(xrr_file, monkeypatch):
    """Lets `xrr-films` find a file under its default name."""
    monkeypatch.chdir(xrr_file.parent)

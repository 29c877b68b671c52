"""The sweep that the tests run: one cell for each N."""

import math
import shutil
from pathlib import Path

import pandas as pd

SIZES = [1, 2, 3, 4, 5, 6]
_TEXT = f"plugins: [plugin.py]\nproblems: [line]\nmethods: [guess]\nsizes: {SIZES}\nseeds: [100]\n"


def write_sweep(folder):
    shutil.copy(Path(__file__).with_name("plugin.py"), folder)
    (folder / "sweep.yaml").write_text(_TEXT)


def losses(results):
    columns = ["n", "example", "start_loss", "fit_loss", "loss"]
    return pd.read_parquet(results / "examples")[columns].sort_values(["n", "example"], ignore_index=True)


class Sweep:
    """The sweep on the shared disk of a network, as sweep.yaml."""

    def __init__(self, network, serial_losses):
        self._notes, self._serial_losses = network.path("/run/notes"), serial_losses
        self.results = network.path("/run/work/results/sweep")
        write_sweep(network.path("/run/work"))
        self.release()

    def hold(self, after=0):
        """Let this many more cells start and finish. Those that start later wait until `release`."""
        (self._notes / "new").write_text(str(len(self.starts()) + after))
        (self._notes / "new").replace(self._notes / "limit")

    def release(self):
        self.hold(after=math.inf)

    def starts(self):
        """Return the host and the N of each start of a cell, in order."""
        file = self._notes / "starts"
        lines = file.read_text().splitlines() if file.exists() else []
        return [(host, int(n)) for host, n in map(str.split, lines)]

    def hosts(self):
        return {host for host, _ in self.starts()}

    def stored(self):
        """Return the status of each stored cell, by its N."""
        while True:
            try:
                parts = [pd.read_parquet(part) for part in self.results.glob("cells/*.parquet")]
                return {n: status for part in parts for n, status in zip(part["n"], part["status"], strict=True)}
            except FileNotFoundError:  # the driver has merged that part meanwhile
                continue

    def assert_complete(self):
        assert self.stored() == dict.fromkeys(SIZES, "ok")
        pd.testing.assert_frame_equal(losses(self.results), self._serial_losses, check_exact=True)

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_all_that_runs_on_a_gpu_runs_on_the_emulated_device(emulated_gpus):
    command = [sys.executable, Path(__file__).with_name("on_the_device.py")]
    ended = subprocess.run(command, env=os.environ | emulated_gpus("0"), capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr

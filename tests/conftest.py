"""Settings that keep every test on this machine, on one thread, and repeatable."""

import os

from hypothesis import settings

from harness.scheduling.local_ray import BEFORE_IMPORT

os.environ.update(BEFORE_IMPORT, AWS_EC2_METADATA_DISABLED="true")
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # or a stray call would start Ray with its defaults
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.pop("RAY_ADDRESS", None)

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

"""Running the checks on everything in a file, and printing what they find."""

import os
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path

from harness.commands.check.base import Check, CheckFailed
from harness.commands.check.method_checks import method_checks
from harness.commands.check.problem_checks import problem_checks
from harness.identity.plugins import load_plugins
from methods.base import Method
from problems.support.options import configure


def check_file(path: str | os.PathLike[str]) -> bool:
    """Print a line for each check, and tell whether all passed."""
    folder, failures = Path(path).resolve().parent, 0
    for cls in load_plugins([path]).defined:
        kind, checks = ("method", method_checks) if issubclass(cls, Method) else ("problem", problem_checks)
        print(f'{kind} "{cls.name}"', flush=True)  # type: ignore[attr-defined]
        failures += _run(lambda cls=cls, checks=checks: checks(configure(cls, {})), folder)  # type: ignore[misc]
    print(f"{failures} to mend." if failures else "All checks passed.")
    return not failures


def _run(make_checks: Callable[[], Iterable[Check]], folder: Path) -> int:
    try:
        checks = list(make_checks())
    except Exception as error:
        print(f"  FAIL  it can be made with its default options\n        {error}")
        return 1
    failures = 0
    for check in checks:
        try:
            check.run()
        except (Exception, SystemExit) as error:
            failures += 1
            print(f"  FAIL  {check.claim}\n        {_explained(error, folder)}", flush=True)
            if check.essential:
                print("        The other checks depend on this one, and were not run.")
                break
        else:
            print(f"  ok    {check.claim}", flush=True)
    return failures


def _explained(error: BaseException, folder: Path) -> str:
    if isinstance(error, CheckFailed):
        return str(error)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if Path(frame.filename).parent == folder]
    where = f"{Path(frames[-1].filename).name}, line {frames[-1].lineno}: " if frames else ""
    return f"{where}{type(error).__name__}: {error}"

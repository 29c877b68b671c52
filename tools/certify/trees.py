"""Source trees: the checkout, and the last certified commit. A tree's code runs only in processes of its own."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]
EXPORTS = CHECKOUT / "build" / "certify"
PARTS_SCRIPT, RUNS_SCRIPT = "tools/certify/parts.py", "tools/certify/runs.py"

Records = dict[str, dict[str, Any]]
"""What `runs.py` stores of each run, by the run's name."""


class CertifyError(Exception):
    pass


@dataclass(frozen=True)
class Part:
    file: str
    version: int
    sources: dict[str, str]
    """The digest of each file that the part imports, directly or indirectly."""
    dependencies: list[str]
    """The parts of which a new version makes this part's cells stale. The part itself is one of them."""


@dataclass(frozen=True)
class Tree:
    root: Path
    parts: dict[str, Part]
    list_file: Path
    listed: dict[str, Any]
    """The contents of `list_file`, which is the tree's certified.json."""

    @classmethod
    def read(cls, root: Path) -> "Tree":
        done = _python(root, _script(root, PARTS_SCRIPT))
        if done.returncode:
            raise CertifyError(f"The built-in parts in {root} cannot be read:\n{done.stderr}")
        described = json.loads(done.stdout)
        parts, list_file = {name: Part(**part) for name, part in described["parts"].items()}, Path(described["list"])
        return cls(root, parts, list_file, json.loads(list_file.read_text()))

    @property
    def runs_script(self) -> Path:
        return _script(self.root, RUNS_SCRIPT)

    def certified(self, name: str, version: int) -> list[str]:
        """Give the digests that are listed for this version of a part."""
        return self.listed["parts"].get(name, {}).get(str(version), [])

    def uncertified(self) -> list[str]:
        """Give the source files that are not listed for some part that imports them."""
        files = set()
        for name, part in self.parts.items():
            known = self.certified(name, part.version)
            files |= {file for file, digest in part.sources.items() if digest not in known}
        return sorted(files)

    def run(self, script: Path, parts: Collection[str], only: str) -> Records:
        """Do the reference runs of `script` for these parts on this tree's source."""
        if not parts:
            return {}
        with tempfile.TemporaryDirectory() as folder:
            out = Path(folder, "records.json")
            done = _python(self.root, script, *parts, f"--only={only}", f"--out={out}")
            if not out.exists():
                raise CertifyError(f"{script} failed on the source in {self.root}:\n{done.stderr}")
            return json.loads(out.read_text())


def last_certified(revision: str) -> tuple[str, Tree]:
    """Export the newest commit whose source is all certified, among `revision` and its first parents."""
    if not (CHECKOUT / ".git").exists():
        raise CertifyError(f"{CHECKOUT} has no git history, so there is no certified source to compare with.")
    for commit in _git("rev-list", "--first-parent", "--abbrev-commit", revision, "--").split():
        root = _export(commit)
        try:
            tree = Tree.read(root)
        except CertifyError:
            continue  # a commit in the middle of a change may not work
        if not tree.uncertified():
            return commit, tree
    raise CertifyError(
        f"No commit up to {revision} has certified source. If this clone is shallow, run `git fetch --unshallow`."
    )


def _export(commit: str) -> Path:
    """Check a commit out into one lasting folder. Unchanged files keep their times, and so their compiled kernels."""
    root = EXPORTS / "source"
    root.mkdir(parents=True, exist_ok=True)
    _git(f"--work-tree={root}", "read-tree", "--reset", "-u", commit, GIT_INDEX_FILE=str(EXPORTS / "index"))
    return root


def _script(root: Path, name: str) -> Path:
    """Give the tree's own copy of a script, or the checkout's for a commit that is older than this tool."""
    return root / name if (root / name).exists() else CHECKOUT / name


def _git(*arguments: str, **variables: str) -> str:
    try:
        done = subprocess.run(
            ["git", *arguments], cwd=CHECKOUT, env=os.environ | variables, capture_output=True, text=True
        )
    except FileNotFoundError:
        raise CertifyError("git is not installed, so there is no certified source to compare with.") from None
    if done.returncode:
        raise CertifyError(f"git cannot read the history: {done.stderr.strip()}")
    return done.stdout


def _python(root: Path, script: Path, *arguments: str) -> subprocess.CompletedProcess[str]:
    # -B: bytecode is matched to its source by size and by whole seconds, and exports follow each other faster.
    variables = {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, "-B", "-P", str(script), *arguments]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)

"""`make certify` accepts a refactoring or a new version, and refuses a silent change of any result."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]

MUTATIONS = {
    "auto's network is left untrained": (
        "methods/auto",
        "round(min(STEPS * pairs**0.5, MAX_EPOCHS * pairs / batch))",
        "0",
        "auto: hard, pairs without noise",
    ),
    "the training pairs get less of the targets' noise": (
        "methods/auto",
        "np.sqrt(found - expected)",
        "np.sqrt(found - expected) / 2",
        "auto: hard, pairs without noise",
    ),
    "a large set is screened with fewer points": (
        "methods/auto",
        "MAX_SHARED_OUTPUTS = 4096",
        "MAX_SHARED_OUTPUTS = 4095",
        "auto: 1100 rough examples",
    ),
    "the pilot of a large set is smaller": (
        "methods/auto",
        "PILOT_SIZES = 4, 16",
        "PILOT_SIZES = 4, 15",
        "auto: 512 easy examples",
    ),
    "a descent in over 512 parameters remembers less": (
        "methods/descent",
        "MEMORY = 30",
        "MEMORY = 29",
        "gauss-newton: 513 parameters",
    ),
    "a kernel's adjoint is wrong in the last digits": (
        "problems/lorenz96",
        "direct = weight *",
        "direct = (1 + 1e-13) * weight *",
        "lorenz96: defaults",
    ),
    "the refinement gets fewer calls": (
        "methods",
        "REFINEMENT_CALLS = 40",
        "REFINEMENT_CALLS = 39",
        "measurement: budget",
    ),
}
"""Each entry has a folder, a text that occurs once in its source, the replacement, and a run that must differ."""

GD, GD_NAME = "methods/gd.py", 'name = "gd"'
GD_STEP = "self.first_step *"
RUNS = "tools/certify/runs.py"


def certify(root, *arguments):
    done = subprocess.run([sys.executable, "-m", "tools.certify", *arguments], cwd=root, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


class Repository:
    """A copy of the checkout with a history of its own, whose first commit is certified."""

    def __init__(self, root):
        self.root = root
        for entry in ROOT.iterdir():
            if (entry / "__init__.py").exists():
                shutil.copytree(entry, root / entry.name, ignore=shutil.ignore_patterns("*.pyc", "*.parquet"))
        for file in ("pyproject.toml", ".gitignore"):
            shutil.copy(ROOT / file, root)
        command = [sys.executable, "-B", "-m", "tools.certify.parts"]
        described = json.loads(subprocess.check_output(command, cwd=root))
        self.list_file = Path(described["list"])
        assert self.list_file.is_relative_to(root)
        parts = {name: {part["version"]: list(part["sources"].values())} for name, part in described["parts"].items()}
        self.list_file.write_text(json.dumps(json.loads(self.list_file.read_text()) | {"parts": parts}))
        self.git("init")
        self.commit()
        self.git("tag", "first")

    def git(self, *arguments):
        settings = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
        subprocess.run(["git", *settings, *arguments], cwd=self.root, check=True, capture_output=True)

    def commit(self):
        self.git("add", "--all")
        self.git("commit", "--message", "Change")

    def edit(self, place, old, new):
        path = self.root / place
        files = [file for file in (path, *path.rglob("*.py")) if file.is_file() and old in file.read_text()]
        assert len(files) == 1 and files[0].read_text().count(old) == 1, f"{old!r} must occur once in {place}"
        files[0].write_text(files[0].read_text().replace(old, new))

    def refuses(self, *arguments):
        before = self.list_file.read_text()
        status, output = certify(self.root, *arguments)
        assert status == 1 and self.list_file.read_text() == before, output
        return output

    def accepts(self):
        assert "not certified" in self.refuses("--check")
        status, output = certify(self.root)
        assert status == 0 and certify(self.root, "--check")[0] == 0, output
        return output

    def listed(self, name):
        return json.loads(self.list_file.read_text())["parts"][name]


@pytest.fixture(scope="module")
def shared_repository(tmp_path_factory):
    return Repository(tmp_path_factory.mktemp("repository"))


@pytest.fixture
def repository(shared_repository):
    """The tests share one copy, so that its kernels are compiled once."""
    shared_repository.git("reset", "--hard", "first")
    shared_repository.git("clean", "-d", "--force")
    return shared_repository


def test_todays_source_is_certified():
    assert certify(ROOT, "--check") == (0, "All built-in source is certified.\n")


@pytest.mark.slow
@pytest.mark.parametrize("mutation", MUTATIONS)
def test_a_mutation_is_refused(repository, mutation):
    folder, old, new, run = MUTATIONS[mutation]
    repository.edit(folder, old, new)
    output = repository.refuses("--only", run)
    assert f'The run "{run}" differs' in output
    assert f"{run.partition(':')[0]} has changed but is still version" in output


@pytest.mark.slow
def test_a_pure_rename_is_accepted(repository):
    before = repository.listed("gd")["1"]
    repository.edit(GD, "from methods.base import Method", "from methods.base import Method as Base")
    repository.edit(GD, "(Method)", "(Base)")
    repository.commit()  # the comparison must pass over this commit, which is not certified
    output = repository.accepts()
    assert ": gd.\n" in output and "agree to the last bit: 8." in output
    assert repository.listed("gd")["1"][:-1] == before


@pytest.mark.slow
def test_a_moved_file_is_accepted_and_no_run_differs_by_chance(repository):
    (repository.root / GD).rename(repository.root / "methods/moved.py")
    repository.edit("methods", '"methods.gd:', '"methods.moved:')
    assert "auto" in repository.accepts()  # the catalog is a part of the measurement, so every method was compared


@pytest.mark.slow
def test_a_change_needs_a_new_version_that_then_binds(repository):
    repository.edit(GD, GD_STEP, f"2 * {GD_STEP}")
    repository.commit()
    assert "gd has changed but is still version 1: raise that in methods/gd.py" in repository.refuses()

    repository.edit(GD, GD_NAME, f"{GD_NAME}\n    version = 2")
    repository.accepts()
    first_attempt = repository.listed("gd")["2"]
    repository.edit(GD, f"2 * {GD_STEP}", f"3 * {GD_STEP}")
    repository.accepts()
    assert len(set(first_attempt) - set(repository.listed("gd")["2"])) == 1

    repository.commit()
    repository.edit(GD, f"3 * {GD_STEP}", f"4 * {GD_STEP}")
    assert "gd has changed but is still version 2" in repository.refuses()
    repository.edit(GD, "version = 2", "version = 1")
    assert "gd has had version 1 before" in repository.refuses()


@pytest.mark.slow
def test_a_new_option_is_accepted_but_its_runs_hide_no_change(repository):
    repository.edit(GD, GD_NAME, f"{GD_NAME}\n    factor: float = 1.0")
    repository.edit(GD, GD_STEP, f"self.factor * {GD_STEP}")
    repository.edit(RUNS, '"gd": {', '"gd": {"factor": 2, ')
    assert "agree to the last bit: 8." in repository.accepts()

    repository.edit(GD, "self.growth", "1.2")  # only the edited run moves this option from its default
    assert 'The run "gd: options" differs' in repository.refuses()


@pytest.mark.slow
def test_a_new_method_needs_runs(repository):
    (repository.root / "methods/novel.py").write_text((repository.root / GD).read_text().replace('"gd"', '"novel"'))
    repository.edit("methods", '"gd": "', '"novel": "methods.novel:GradientDescent", "gd": "')
    assert "There are no reference runs of novel" in repository.refuses("--only", "novel")
    repository.edit(RUNS, '"gd": {', '"novel": {}, "gd": {')
    assert certify(repository.root, "--only", "novel")[0] == 0
    repository.edit("methods/novel.py", GD_STEP, "self.missing *")
    assert 'The run "novel: no budget" fails' in repository.refuses("--only", "novel")


@pytest.mark.slow
def test_nothing_is_certified_if_the_old_source_cannot_do_its_own_runs(repository):
    repository.edit(RUNS, '"gd": {', '"gd": {"factor": 2, ')
    repository.commit()
    repository.edit(GD, GD_NAME, f"{GD_NAME}\n    factor: float = 1.0")
    assert 'The run "gd: options" fails on the certified source' in repository.refuses()


@pytest.mark.slow
def test_a_missing_history_is_named(tmp_path):
    repository = Repository(tmp_path)
    repository.edit(GD, GD_STEP, f"2 * {GD_STEP}")
    assert "git cannot read the history" in repository.refuses("--against", "no-such-commit")
    shutil.rmtree(tmp_path / ".git")
    assert "has no git history" in repository.refuses()
    repository.git("init")
    repository.commit()
    assert "git fetch --unshallow" in repository.refuses()

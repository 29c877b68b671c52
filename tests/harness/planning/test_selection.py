import json

import pytest

from harness.planning.plan import make_plan
from harness.planning.sweep import Sweep
from harness.planning.sweep_file import read_sweep

SWEEP = """
sizes: [2, 4]
seeds: 2
resources: {cpus: 2, memory: 1GB}
methods:
  bfgs:
  vote: {name: jpo, options: {reduction: vote, iterations: 5}, resources: {gpus: 0.5}}
problems:
  billiards:
  slow:
    name: billiards
    options: {friction: 0.9}
    sizes: [8]
    seeds: [7]
    methods:
      vote: {options: {iterations: 9}, sizes: [16], resources: {cpus: 1}}
  robotic-arm:
    methods: {vote: {skip: true}}
"""


@pytest.fixture
def pairings(tmp_path):
    (tmp_path / "sweep.yaml").write_text(SWEEP)

    def select(sweep=tmp_path / "sweep.yaml", settings=(), **flags):
        plan = make_plan(sweep, Sweep.checked(flags, "--"), settings)
        return {(pairing.planned.problem, pairing.planned.method): pairing for pairing in plan.pairings}

    return select


def options(pairing, kind="method"):
    return json.loads(pairing.planned.identity[f"{kind}_options"])


def test_the_most_specific_level_wins(pairings):
    found = pairings()
    assert {pair: (p.planned.sizes, p.planned.seeds) for pair, p in found.items()} == {
        ("billiards", "bfgs"): ([2, 4], [0, 1]),
        ("billiards", "vote"): ([2, 4], [0, 1]),
        ("slow", "bfgs"): ([8], [7]),
        ("slow", "vote"): ([16], [7]),
        ("robotic-arm", "bfgs"): ([2, 4], [0, 1]),
    }
    slow = found["slow", "vote"]
    assert (options(slow)["iterations"], options(slow)["reduction"]) == (9, "vote")
    assert options(found["billiards", "vote"])["iterations"] == 5
    assert slow.asked.resources.model_dump() == {"cpus": 1, "gpus": 0.5, "memory": 10**9}


def test_flags_narrow_add_and_override(pairings):
    found = pairings(problems="SLOW", methods="vote,gd", sizes="3", seeds="1", budget="50")
    assert list(found) == [("slow", "vote"), ("slow", "gd")]
    assert {(*p.planned.sizes, *p.planned.seeds, p.asked.budget) for p in found.values()} == {(3, 0, 50)}


@pytest.mark.parametrize(
    ("setting", "expected"),
    [("vote.iterations=3", [3, 3]), ("JPO.Iterations=3", [3, 3]), ("slow.vote.iterations=3", [5, 3])],
)
def test_set_reaches_a_label_a_name_or_one_pairing(pairings, setting, expected):
    found = pairings(settings=[setting])
    assert [options(found[problem, "vote"])["iterations"] for problem in ("billiards", "slow")] == expected


def test_set_prefers_a_label_to_a_name_and_takes_lists(pairings):
    found = pairings(settings=["billiards.friction=1e-1", "vote.hidden=4,4"])
    assert [options(found[label, "bfgs"], "problem")["friction"] for label in ("billiards", "slow")] == [
        0.1,
        0.9,
    ]
    assert options(found["slow", "vote"])["hidden"] == [4, 4]


@pytest.mark.parametrize(("sweep", "method"), [(None, "jpo"), ("quick", "supervised")])
def test_what_flags_add_has_the_options_of_the_paper(pairings, sweep, method):
    paper = read_sweep("paper").problems["billiards"].methods[method].options
    found = options(pairings(sweep, problems="billiards", methods=method)["billiards", method])
    assert paper
    assert {key: found[key] for key in paper} == paper


def test_a_users_own_sweep_borrows_nothing(pairings):
    assert options(pairings(problems="billiards", methods="jpo")["billiards", "jpo"])["learning_rate"] == "auto"


def test_a_variant_added_by_a_flag_has_its_parents_network(pairings):
    found = pairings("paper", problems="billiards", methods="jpo,jpo-fallback")
    assert options(found["billiards", "jpo-fallback"]).items() > options(found["billiards", "jpo"]).items()

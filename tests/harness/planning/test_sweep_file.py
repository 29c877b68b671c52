import codecs
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from harness.errors import InputError
from harness.planning.plan import make_plan, sweep_text
from harness.planning.sweep import Sweep
from harness.planning.sweep_file import LARGEST_FILE, preset_names, read_sweep
from harness.planning.yaml_text import parse_yaml
from harness.text import decode

CLEAN = """\
# größe
sizes: [10]
seeds: 2
problems: [billiards]
methods:
  jpo: {options: {learning_rate: 0.001, hidden: [8]}}
"""


def plan_of(content, tmp_path):
    path = tmp_path / "sweep.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return make_plan(path, Sweep())


def cells(plan):
    return {key: p.planned.identity["fingerprint"] for p in plan.pairings for key in p.planned.cells()}


@pytest.mark.parametrize(
    "variant",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        *(CLEAN.encode(encoding) for encoding in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n"),
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("0.001", '"1E-3"'),
        CLEAN.replace("[10]", "10").replace("[billiards]", "billiards").replace("[8]", "8"),
        CLEAN.replace("[10]", "[010, 10, 1e1]"),
        CLEAN.replace("seeds: 2", "seeds: [1, 0]"),
        CLEAN.replace("seeds: 2", "seeds: 0, 1"),
        CLEAN.upper(),
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("learning_rate", "learning-rate"),
        CLEAN.replace("  jpo:", "  - jpo:"),
        CLEAN.replace("hidden: [8]", "<<: {hidden: [8]}"),
        f"---\n{CLEAN}budget:\n...\n",
    ],
)
def test_a_file_as_people_save_it_gives_the_same_cells(variant, tmp_path):
    expected = cells(plan_of(CLEAN, tmp_path))
    assert sorted(expected) == [("billiards", "jpo", 10, 0), ("billiards", "jpo", 10, 1)]
    assert cells(plan_of(variant, tmp_path)) == expected


BOMB = "a0: &a0 [0, 0]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(60))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("- a\n", "should be a mapping"),
        (CLEAN.encode("cp1252"), "line 1: byte 0xf6 is not UTF-8"),
        (b"PK\x03\x04\x00\x00\x00\x00abcdefgh", "not a text file"),
        (CLEAN + "sizes: [4]\n", 'line 7: duplicate key "sizes", first given on line 2'),
        (CLEAN + "Sizes: [4]\n", 'duplicate key "sizes"'),
        (CLEAN + "  JPO:\n", '"jpo" is given twice'),
        (CLEAN.replace("hidden", "Learning-Rate"), "given twice"),
        (CLEAN.replace("sizes", "size"), 'did you mean "sizes"'),
        (CLEAN.replace("[10]", "[10"), "line 3: not valid YAML"),
        (CLEAN.replace("  jpo", "\tjpo"), "indent with spaces"),
        (CLEAN.replace("[10]", "[0]"), "sizes: 0 should be greater than or equal to 1"),
        (CLEAN.replace("[10]", "[true]"), "should be a number"),
        (CLEAN.replace("[10]", "[1:30]"), "'1:30' should be a valid integer"),
        (CLEAN.replace("[10]", "[]"), "sizes: should not be empty"),
        (CLEAN.replace("sizes: [10]\n", ""), 'no sizes for "billiards"'),
        (CLEAN.replace("seeds: 2", "seeds: 0"), "at least 1"),
        (CLEAN.replace("seeds: 2", "seeds: 99999999999999"), "at most 1,000,000 cells"),
        (
            CLEAN.replace("seeds: 2", "seeds: 600000").replace("[10]", "[1, 2]"),
            "1,200,000 cells are too many",
        ),
        (CLEAN.replace("jpo", "jop"), 'unknown method "jop"; did you mean "jpo"'),
        (CLEAN.replace("hidden", "hiden"), 'did you mean "hidden"'),
        (CLEAN.replace("0.001", "fast"), "learning_rate = 'fast'"),
        (CLEAN.replace("{options: {", "{").replace("}}", "}"), 'options go under "options:"'),
        (CLEAN.replace("[billiards]", "{billiards: {methods: {jp: }}}"), 'did you mean "jpo"'),
        (CLEAN + "resources: {gpus: 1.5}\n", "a fraction of 1 or a whole number"),
        (CLEAN + "resources: {memory: 4}\n", "such as 500MB or 4GB"),
        (CLEAN + "budget: !!python/object/apply:os.getpid []\n", "not valid YAML"),
        (CLEAN + "budget: &a [*a]\n", "refers to itself"),
        pytest.param(BOMB, "more than 1,000,000 values", id="aliases"),
        pytest.param("#" * (LARGEST_FILE + 1), "at most 256 KiB", id="size"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(content, message, tmp_path):
    with pytest.raises(InputError, match=r"sweep\.yaml") as refusal:
        plan_of(content, tmp_path)
    assert message in str(refusal.value)


def test_labels_that_look_like_other_things_stay_text(tmp_path):
    labels = ["no", "1.10", "null", "2024-01-02"]
    methods = "".join(f"  {label}: {{name: bfgs}}\n" for label in labels)
    plan = plan_of(f"sizes: 2\nproblems: billiards\nmethods:\n{methods}", tmp_path)
    assert [pairing.planned.method for pairing in plan.pairings] == labels


@pytest.mark.parametrize(("text", "amount"), [("4GB", 4 * 10**9), ("1.5 GiB", 3 * 2**29), ("500m", 5 * 10**8)])
def test_memory_has_units(text, amount):
    assert Sweep.checked({"resources": {"memory": text}}, "").resources.memory == amount


@pytest.mark.parametrize("preset", preset_names())
def test_the_recorded_sweep_repeats_a_preset(preset, tmp_path, beside_xrr_file):
    plan = make_plan(preset, Sweep(sizes=[6]) if preset == "measured" else Sweep())
    assert cells(plan_of(sweep_text(plan), tmp_path)) == cells(plan)


def test_plugins_are_found_beside_the_sweep_file(tmp_path):
    (tmp_path / "sweep.yaml").write_text("plugins: mine.py")
    assert [Path(file) for file in read_sweep(tmp_path / "sweep.yaml").plugins] == [tmp_path / "mine.py"]


@given(
    st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff")),
    st.sampled_from(["utf-8-sig", "utf-16"]),
)
def test_decoding_undoes_encoding(text, encoding):
    assert decode(text.encode(encoding), "file") == text


@given(st.lists(st.sampled_from([*"[]{}:,-&*!?#'\n\t 0e.", "sizes", "seeds", "methods", ": ", "<<", "!!int "])))
def test_no_text_escapes_as_another_error(pieces):
    try:
        assert isinstance(Sweep.checked(parse_yaml("".join(pieces), "file"), "file"), Sweep)
    except InputError as error:
        assert str(error).startswith("file")

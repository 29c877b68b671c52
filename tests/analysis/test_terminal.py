from io import StringIO

from rich.console import Console

from analysis.terminal import print_summary


def printed(results, **options):
    console = Console(file=StringIO(), width=80)
    print_summary(results, console, **options)
    return console.file.getvalue()


def lines_of(text, label):
    return [line.split()[1:] for line in text.splitlines() if line.startswith(f"  {label} ")]


def test_the_three_tables(cell, results):
    training = [{"name": "training", "seconds": 0.75}]
    jpo = cell("jpo", [0, 0, 0, 0], fit=[2, 2, 2, 0.5], start=[4, 4, 4, 2], phases=training)
    text = printed(results(cell("bfgs", [0, 1, 1, 1]), jpo))
    assert lines_of(text, "jpo") == [
        ["25.0", "0.0", "75.0", "25.0", "87.5", "100.0"],
        ["56.2"],
        ["4", "1.00", "0.750", "0.250", "0.500", "1.50"],
    ]
    assert lines_of(text, "bfgs")[0][-2:] == ["baseline", "25.0"]


def test_wide_tables_lose_no_number_and_labels_stay_text(cell, results):
    phases = [{"name": f"long phase {i}", "seconds": 111.0 + i} for i in range(9)]
    text = printed(results(cell("bfgs", [1]), cell("[red]x[/]:smile:\x1b[2J", [1], phases=phases)))
    assert max(map(len, text.splitlines())) <= 80
    assert all(str(111 + i) in text for i in range(9))
    assert "[red]x[/]:smile:" in text
    assert "\x1b" not in text and "…" not in text


def test_without_the_baseline_it_prints_what_it_can(cell, results):
    text = printed(results(cell("a", [0, 1]), cell("b", [0, 0])))
    assert lines_of(text, "a")[0] == ["50.0"]
    assert "--methods bfgs" in " ".join(text.split())


def test_gaps_are_marked(cell, results):
    text = printed(results(cell("bfgs", [1]), cell("m", n=1)))
    assert lines_of(text, "m")[0][0] == "†"
    assert "1 failed" in text
    assert "No cell has finished" in printed(results(cell("m", n=1)))
    assert "No cell has finished" in printed(results())


def test_a_grid_label_is_not_folded_in_the_middle_of_its_number(cell, results):
    label = "jpo(examples_per_network=16)"
    assert len(lines_of(printed(results(cell("bfgs", [1]), cell(label, [1]))), label)) >= 2

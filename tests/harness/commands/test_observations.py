import pickle
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import problems
from harness.cli import main
from harness.commands.observations import formats, limits
from harness.commands.observations.reading import read_observations
from harness.errors import InputError

ARM = [[1.5, -0.25], [1.75, 0.5], [1.0, 0.125]]


def read(tmp_path, content, problem="robotic-arm", **context):
    path = tmp_path / "data"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_observations(problems.get(problem), path, context)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-0.25\n1.75,0.5\n1,0.125",
        "x,y\n1.5,-0.25\n1.75,0.5\n1,0.125\n",
        "\ufeffx,y\r\n1.5,-0.25\r\n1.75,0.5\r\n1,0.125\r\n",
        "x\ty\n1.5\t-0.25\n1.75\t0.5\n1\t0.125\n".encode("utf-16"),
        "x;y\n1,5;-0,25\n1,75;0,5\n1;0,125\n",
        "1,5;\N{MINUS SIGN}0,25\n1,75;0,5\n1;1,25E-01\n",
        "sep=;\n1.5;-0.25\n1.75;0.5\n1;0.125\n",
        'x,y\n"1,5","-0,25"\n"1,75","0,5"\n"1","0,125"\n',
        "Arm test 3\n\nx,y\n1.5,-0.25\n\n,\n1.75,0.5\n1,0.125\n\n",
        "Arm test; day 3,\n,\nx,y\n1.5,-0.25\n1.75,0.5\n1,0.125\n",
        "Arm test\n1.5,-0.25\n1.75,0.5\n1,0.125\n",
        "# x y\n 1.5e0  -.25\n 1.75 +0.5\n# a remark\n 1. 0.125 \n",
        ",x,y\n0,1.5,-0.25\n1,1.75,0.5\n2,1,0.125\n",
        ",0,1\n0,1.5,-0.25\n1,1.75,0.5\n2,1,0.125\n",
        "1,1.5,-0.25\n2,1.75,0.5\n3,1,0.125\n",
        '"x","y"\n"1",1.5,-0.25\n"2",1.75,0.5\n"3",1,0.125\n',
        "x,y,\n1.5, -0.25,\n1.75, 0.5,\n1, 0.125,\n",
        "note,Target_1,Target_0\n1,-0.25,1.5\n2,0.5,1.75\n3,0.125,1\n",
        "Y,X\n-0.25,1.5\n0.5,1.75\n0.125,1\n",
        "t-1,t-0\n1.5,-0.25\n1.75,0.5\n1,0.125\n",
        "x,y\nm,m\n1.5,-0.25\n1.75,0.5\n1,0.125\n",
        "```csv\nx,y\n1.5,-0.25\n1.75,0.5\n1,0.125\n```\n",
        *(
            f"{header}\n-0.25,1.5\n0.5,1.75\n0.125,1\n"
            for header in (
                "tip_y,tip_x",
                "y (m),x (m)",
                "Y [mm],X [mm]",
                "y_mm,x_mm",
                "y/m,x/m",
                "posY,posX",
                "ypos,xpos",
                "y1,x1",
                "height y,reach x",
                "target_y [m],target_x [m]",
                "target_1 (m),target_0 (m)",
                "y,x\nm,m",
                "y,x\n[furlong],[furlong]",
                "y,x\n,m",
                "Arm,day 3\ny,x\nm,m\nupwards,forwards",
                "tip,tip\ny,x",
            )
        ),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    observed = read(tmp_path, content)
    assert observed.arrays["target"].tolist() == ARM and observed.labels is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1.5,2\n1.5,\n", r'row 2 \(line 3\), column "y": the value is missing'),
        ("NaN,NaN\n1.5,2\n", r"row 1 \(line 1\), column 1: the value is missing"),
        ("id,x,y\na,,\nb,1.5,2\n", r'row 1 \(line 2\), column "x": the value is missing'),
        ("1.5,2\n#DIV/0!,2\n", r'row 2.*"#DIV/0!" is not a finite number'),
        ("1.5m,2\n1.5,2\n", r'row 1.*"1.5m" is not a finite number'),
        ("1.5,2\n1e999,2\n", "row 2.*not a finite number"),
        ("1.5,2\n1.5\n1.5,2\n", "row 2.*1 values, where other rows have 2"),
        ("1.5,2\n1.5,2,3\n1.5,2\n", "row 2.*3 values"),
        ("7,1.5,2\n9,1.5,2\n8,1.5,2\n", 'row 1.*3 values for "target", which needs 2'),
        ("1.5,2,3\n1.5,2,3\n", "transpose"),
        ("1,234;2,500\n1,100;7\n", "thousands separator"),
        ("1,5;2,5\n1.234;0,5\n", 'row 2.*"1.234" is ambiguous'),
        ("0,1\n1.5,2\n", "names or the first example"),
        ("0.5,1,1.5,2,2.5\n3,1,4,1,5\n", "names or the first example"),
        ("a,1.5,2\nb,1.5,2\nTotal,3,4\n", 'row 3.*"Total" sums up'),
        ("lag2,lag1\n1.5,2\n", "order is in doubt"),
        ("2 m,0.1 m\n1.5,2\n", 'row 1.*"2 m" is not a finite number'),
        ("x,y,load\n1.5,high,2\n", "3 values"),
        ("a,b,load\n1.5,2 m,2\n1.5,3 m,2\n", "3 values"),
        ("a,b\n1.5,high\n1.5,low\n", '"high" is not a finite number'),
        ("a,b,note\n1.5,2,ok\n1.5,2,\n3,4,Total\n", '"Total" sums up'),
        ("1.5,2\n1.5,\x002\n", "line 2: a NUL character"),
        ("", "no row of numbers"),
        (pickle.dumps(ARM), "pickles are never loaded"),
        (b"PAR1 cut off", "cannot be read"),
        (b"\x93NUMPY\x01", "cannot be read"),
    ],
)
def test_flaws_are_named_with_their_row(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "assumed"),
    [
        ("x,y,note\n1.5,-0.25,first try\n1.75,0.5,\n1,0.125,3\n", 'remarks and left out: column "note"'),
        ("x,y,note\n1.5,-0.25\n1.75,0.5,slow, but fine\n1,0.125\n", "remarks"),
        ("x,y\n1.5,-0.25,a\n1.75,0.5,b\n1,0.125,c\n", "remarks and left out: column 3"),
        ('x,y,note\n"1",1.5,-0.25,a\n"2",1.75,0.5,b\n"3",1,0.125,c\n', "remarks"),
        ("y,day,x\n-0.25,2024-01-02,1.5\n0.5,2024-01-03,1.75\n0.125,2024-01-04,1\n", "remarks"),
        ("x,y\n-,-\n1.5,-0.25\n1.75,0.5\n1,0.125\n", "line 2: the dashes are taken for units"),
        ("x,y\nm,mm\n1.5,-0.25\n1.75,0.5\n1,0.125\n", "mixes the units m, mm"),
        ("x;y\nµm;µm\n1,5;-0,25\n1,75;0,5\n1;0,125\n".encode("cp1252"), "line 2.*Windows-1252 was assumed"),
        ("Ѓ опыт\n1.5,-0.25\n1.75,0.5\n1,0.125\n".encode("cp1251"), "Windows-1252 was assumed"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, content, assumed):
    with pytest.warns(UserWarning, match=assumed):
        assert read(tmp_path, content).arrays["target"].tolist() == ARM


@pytest.mark.parametrize("names", ["ball_y [m],ball_x [m]", "ball_y_m,ball_x_m", "y_ball,x_ball", "Ball (y),Ball (x)"])
def test_a_context_with_units_in_its_names(tmp_path, names):
    observed = read(tmp_path, f"{names},x,y\n0.8,1,2,0.5\n", "billiards")
    assert observed.arrays["ball"].tolist() == [[1, 0.8]] and observed.arrays["target"].tolist() == [[2, 0.5]]


def test_every_format_gives_the_same_target_and_context(tmp_path):
    problem = problems.get("ks")
    examples = problem.sample(3, 0)
    target, initial = examples.target.numpy(), examples.context["initial"].numpy()
    wide = pd.concat([pd.DataFrame(target).add_prefix("u"), pd.DataFrame(initial).add_prefix("initial_")], axis=1)
    wide.to_csv(tmp_path / "wide.csv", sep=";", decimal=",")
    wide.set_axis([5, 3, 9]).to_parquet(tmp_path / "wide.parquet")
    pd.DataFrame({"target": list(target), "initial": list(initial)}).to_parquet(tmp_path / "lists.parquet")
    np.savez(tmp_path / "both.npz", y=target, initial=initial)
    np.save(tmp_path / "target.npy", target)
    pd.DataFrame(initial).to_csv(tmp_path / "initial.csv", index=False)
    for name in ("wide.csv", "wide.parquet", "lists.parquet", "both.npz", "target.npy"):
        context = {"initial": tmp_path / "initial.csv"} if name == "target.npy" else {}
        arrays = read_observations(problem, tmp_path / name, context).arrays
        assert np.array_equal(arrays["target"], target) and np.array_equal(arrays["initial"], initial)
    with pytest.raises(InputError, match='context "initial" is missing'):
        read_observations(problem, tmp_path / "target.npy", {})


def test_arrays_of_objects_are_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "sprung",)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", target=np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="never unpickled"):
            formats.open_table(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_size_limits_count_what_is_unpacked(tmp_path, monkeypatch):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(limits.TEXT_LIMIT + 1)
    np.savez_compressed(tmp_path / "a.npz", target=np.zeros((100_000, 2)))
    pd.DataFrame(np.zeros((100_000, 2)), columns=["x", "y"]).to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(limits, "BINARY_LIMIT", 2**20)
    for name in ("a.csv", "a.npz", "a.parquet"):
        with pytest.raises(InputError, match="past the limit"):
            formats.open_table(tmp_path / name)


@settings(derandomize=True, max_examples=60, deadline=None)
@given(
    st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 2), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
    st.booleans(),
)
def test_whatever_pandas_writes_comes_back_exactly(rows, marks, encoding, header, index):
    frame = pd.DataFrame(rows, columns=["x", "y"])
    text = frame.to_csv(sep=marks[0], decimal=marks[1], header=header, index=index, float_format="%.17e")
    with tempfile.TemporaryDirectory() as folder:
        assert read(Path(folder), text.encode(encoding)).arrays["target"].tolist() == list(map(list, rows))


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.text(alphabet='012.,;\t "#e-x\n\n', max_size=24))
def test_any_text_gives_finite_numbers_or_one_message(text):
    with tempfile.TemporaryDirectory() as folder:
        try:
            target = read(Path(folder), text).arrays["target"]
        except InputError as error:
            assert "data" in str(error)
        else:
            assert target.shape[1:] == (2,) and np.isfinite(target).all()


def status(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["solve", *map(str, arguments)])
    return ended.value.code


def test_the_command_fits_and_keeps_labels_as_text(tmp_path):
    data, out = tmp_path / "shots.csv", tmp_path / "new" / "fit.csv"
    data.write_text("name,ball_x,ball_y,x,y\n=1+1,1,0.5,1.9,0.5\nlong,1,0.5,2.8,0.5\n")
    assert status("billiards", data, "--out", out, "--set", "billiards.friction=0.25") == 0
    fit = pd.read_csv(out)
    assert list(fit) == [
        "example",
        "id",
        "vx",
        "vy",
        "loss",
        "success",
        "status",
        "vx_stderr",
        "vy_stderr",
        "confirmed",
    ]
    assert list(fit["id"]) == ["'=1+1", "long"]
    # Head on: the speed is friction * (run-up of 0.6 + distance / 0.9).
    assert fit[["vx", "vy"]].to_numpy() == pytest.approx(np.array([[0.4, 0], [0.65, 0]]), abs=1e-9)


def test_bad_input_writes_nothing(tmp_path, capsys):
    data = tmp_path / "tips.csv"
    data.write_text("1.5,0.5\n")
    assert status("robotic-arm", data, "--out", data) == 2
    assert status("robotic-arm", data, "--out", data / "fit.csv") == 2
    assert status("robotic-arm", data, "--out", tmp_path / "fit.csv", "--method", "bgfs") == 2
    assert status("wave-packet", data, "--out", tmp_path / "fit.csv") == 2
    assert capsys.readouterr().err.count("Error:") == 4
    assert list(tmp_path.iterdir()) == [data] and data.read_text() == "1.5,0.5\n"


def test_labels_that_look_like_comments_lose_no_row(tmp_path):
    assert read(tmp_path, "id,x,y\n#1f,1.5,2\n#a4,1.5,2\n").labels == ["#1f", "#a4"]


def test_a_context_file_in_another_order_is_refused(tmp_path):
    (tmp_path / "balls.csv").write_text("id,x,y\n2,1,0.1\n1,1,0.9\n")
    with pytest.raises(InputError, match="same order"):
        read(tmp_path, "id,x,y\n1,2,0.5\n2,2,0.5\n", "billiards", ball=tmp_path / "balls.csv")

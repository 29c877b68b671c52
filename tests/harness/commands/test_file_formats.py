"""Workbooks, MATLAB's files, HDF5 and archives, each written by the library that people use for it."""

import gzip
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import scipy.io
import scipy.sparse

import problems
from harness.commands.observations import limits
from harness.commands.observations.reading import read_observations
from harness.errors import InputError

BALL, TARGET = np.array([[1, 0.8], [1.1, 0.1], [0.9, 1 / 3]]), np.array([[2, 0.5], [2.5, -0.25], [1.75, 1e-7]])
LABELS = ["left", "Stöße", "far"]
FRAME = pd.DataFrame(np.c_[BALL, TARGET[:, ::-1]], pd.Index(LABELS, name="id"), ["ball_x", "ball_y", "y", "x"])


def read(path):
    return read_observations(problems.get("billiards"), path, {})


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.create_group("run").update(arrays)


def matlab_7_3(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for number, label in enumerate(LABELS):
            file[f"#refs#/{number}"] = np.array([[ord(letter)] for letter in label], np.uint16)
            file[f"#refs#/{number}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["id"] = np.array([[file[f"#refs#/{number}"].ref for number in range(3)]], h5py.ref_dtype)
        file["ball"], file["target"] = BALL.T, TARGET.T
        for name in ("id", "ball", "target"):
            file[name].attrs["MATLAB_class"] = np.bytes_("cell" if name == "id" else "double")


def zstd(path):
    with pa.CompressedOutputStream(str(path), "zstd") as stream:
        stream.write(FRAME.to_csv().encode())


ROWS = [["id", *FRAME], *FRAME.reset_index().to_numpy().tolist()]
WRITERS = {
    **dict.fromkeys(["a.csv.gz", "a.csv.bz2", "a.csv.xz", "a.csv.zip"], FRAME.to_csv),
    "a.csv.zst": zstd,
    "plain.xlsx": FRAME.to_excel,
    "offset.xlsx": lambda path: FRAME.to_excel(path, startrow=3, startcol=2),
    "sheets.dat": lambda path: workbook(
        path, notes=[["Year", 2024]], hidden=[[1, 2]], shots=[["Shots"], [], ROWS[0], [None, *"mmmm"], *ROWS[1:]]
    ),
    "workspace.mat": lambda path: scipy.io.savemat(
        path, {"dt": 0.1, "t": np.arange(7.0), "id": LABELS, "target": TARGET, "ball": BALL}, do_compression=True
    ),
    "struct.mat": lambda path: scipy.io.savemat(
        path,
        {
            "s": {
                "id": np.array(LABELS, object),
                "ball": scipy.sparse.csc_array(BALL),
                "y": TARGET[:, 1],
                "x": TARGET[:, 0],
            }
        },
    ),
    "new.mat": matlab_7_3,
    "a.h5": lambda path: hdf5(path, ball=BALL, target=TARGET, id=LABELS, t=np.arange(7), dt=0.1),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_observations_from_each(tmp_path, name):
    WRITERS[name](tmp_path / name)
    observed = read(tmp_path / name)
    assert observed.labels == LABELS
    assert observed.arrays["ball"].tolist() == BALL.tolist() and observed.arrays["target"].tolist() == TARGET.tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_that_is_cut_off_gets_one_message(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="cannot be read"):
        read(path)


def marked(path, **attributes):
    hdf5(path, ball=BALL, target=TARGET)
    with h5py.File(path, "a") as file:
        file["run/target"].attrs.update(attributes)


def external(path):
    TARGET.tofile(raw := path.with_name("raw"))
    with h5py.File(path, "w") as file:
        file.create_dataset("target", TARGET.shape, float, external=str(raw))


def archive(path, *names):
    with zipfile.ZipFile(path, "w") as file:
        for name in names:
            file.writestr(name, "1,2")


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: workbook(path, a=ROWS, b=ROWS), 'sheets "a", "b" all hold numbers'),
        (lambda path: workbook(path, a=[*ROWS, ["b", 1, 1, "=B2", 1]]), "cell D5: the formula has no saved value"),
        (lambda path: workbook(path, a=[*ROWS, ["b", 1, 1, 1]]), r'line 5\), column "x": the value is missing'),
        (lambda path: scipy.io.savemat(path, {"ball": BALL[:2], "target": TARGET}), '3 rows, but "ball" has 2'),
        (lambda path: hdf5(path, ball=BALL, re=TARGET[:, 0], im=TARGET[:, 1]), "have no order"),
        (lambda path: marked(path, _FillValue=2.5), "row 2.*missing"),
        (lambda path: marked(path, pandas_type="frame"), "to_parquet"),
        (external, "stored in other files"),
        (lambda path: archive(path, "a.csv", "b.csv"), "holds 2 files"),
        (lambda path: archive(path, "content.xml"), r"\.ods"),
        (lambda path: path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(99)), r"old \.xls"),
        (lambda path: FRAME.to_csv(path, compression={"method": "tar", "mode": "w:gz"}), "unpack it"),
    ],
)
def test_the_cause_is_named(tmp_path, write, message):
    write(tmp_path / "data.bin")
    with pytest.raises(InputError, match=message):
        read(tmp_path / "data.bin")


ZEROS = np.zeros((5_000, 2))


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_bytes(gzip.compress(b"1,2\n" * 20_000)),
        lambda path: pd.DataFrame(ZEROS).to_csv(path, compression="zip"),
        lambda path: workbook(path, a=ZEROS[:1000].tolist()),
        lambda path: workbook(path, a=[{"XFD": 1}] * 9),
        lambda path: scipy.io.savemat(path, {"s": {"target": ZEROS}}, do_compression=True),
        lambda path: scipy.io.savemat(path, {"target": ZEROS.astype(np.uint8)}),
        lambda path: h5py.File(path, "w").create_dataset("target", (10**9, 10**3), float, chunks=True).file.close(),
    ],
)
def test_limits_hold_after_unpacking(tmp_path, monkeypatch, write):
    write(path := tmp_path / "data.bin")
    monkeypatch.setattr(limits, "TEXT_LIMIT", 50_000)
    monkeypatch.setattr(limits, "BINARY_LIMIT", 50_000)
    monkeypatch.setattr(scipy.io, "loadmat", None)  # the refusal must come first
    assert path.stat().st_size < 50_000
    with pytest.raises(InputError, match="past the limit"):
        read(path)


@pytest.mark.parametrize("name", ["a.csv.gz", "plain.xlsx", "workspace.mat", "a.h5"])
def test_the_limit_of_examples(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(limits, "MOST_EXAMPLES", 2)
    with pytest.raises(InputError, match="3 examples are past the limit of 2"):
        read(tmp_path / name)

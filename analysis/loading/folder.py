"""A result folder, on a local disk or behind a pyarrow filesystem URI, and the records in it."""

import gzip
import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, fields
from itertools import product
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs

from analysis.errors import ResultsError
from analysis.schema import FORMAT_VERSION

MARKER = "jpobench.json"
SHIPPED = Path(__file__).parents[1] / "reference"
SHIPPED_PREFIX = "reference://"
RECORD_SUFFIXES = (".json", ".json.gz")
"""This prefix names a result folder that ships with the package."""

Key = tuple[str, str, int, int]
"""A cell is identified by its problem label, method label, n and seed."""


def without_secrets(text: str) -> str:
    """Remove the user name and password from every URI in the text."""
    return re.sub(r"(?<=://)[^\s@/:]*:[^\s@]*@", "", text)


@dataclass(frozen=True)
class Folder:
    """A folder on any pyarrow filesystem. Messages call it by its `name`, which holds no password."""

    filesystem: fs.FileSystem
    root: str
    name: str

    @staticmethod
    def at(location: str | os.PathLike[str]) -> "Folder":
        text = os.fspath(location)
        if not text:
            raise ResultsError("the name of the result folder is empty")
        if text.startswith(SHIPPED_PREFIX):
            names = sorted(marker.parent.name for marker in SHIPPED.glob(f"*/{MARKER}"))
            if (name := text.removeprefix(SHIPPED_PREFIX).rstrip("/").casefold()) not in names:
                raise ResultsError(f"{text}: no such shipped results; choose from {', '.join(names)}")
            return Folder(fs.LocalFileSystem(), os.path.abspath(SHIPPED / name), SHIPPED_PREFIX + name)
        if not re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", text):
            return Folder(fs.LocalFileSystem(), os.path.abspath(os.path.expanduser(text)), text)
        try:
            filesystem, root = fs.FileSystem.from_uri(text)
        except (OSError, pa.ArrowException, ImportError, ValueError) as error:
            raise ResultsError(without_secrets(f"{text}: cannot be opened: {error}")) from None
        return Folder(filesystem, root.rstrip("/"), without_secrets(text))

    @property
    def is_local(self) -> bool:
        return isinstance(self.filesystem, fs.LocalFileSystem)

    @property
    def is_shipped(self) -> bool:
        return self.name.startswith(SHIPPED_PREFIX)

    def refuse_if_shipped(self) -> None:
        if self.is_shipped:
            raise ResultsError(
                f"{self.name}: shipped results cannot be changed; `jpobench merge {self.name} --out DIR` makes a copy"
            )

    def path(self, relative: str) -> str:
        return f"{self.root}/{relative}"

    def below(self, relative: str) -> "Folder":
        return Folder(self.filesystem, self.path(relative), f"{self.name}/{relative}")

    def files(self, relative: str, suffix: str | tuple[str, ...]) -> list[str]:
        """List the files with this suffix in a subfolder, sorted. Like Parquet readers, skip hidden ones."""
        try:
            found = self.filesystem.get_file_info(fs.FileSelector(self.path(relative), allow_not_found=True))
        except OSError as error:
            raise ResultsError(f"{self.name}: cannot be read: {error}") from None
        names = (info.base_name for info in found if info.is_file)
        return sorted(name for name in names if name.endswith(suffix) and not name.startswith((".", "_")))

    def read(self, relative: str) -> bytes | None:
        """Return a file's content, or None if it does not exist."""
        for attempts_left in (2, 1, 0):
            try:
                # A stream would fetch it from an object store in pieces, with a request for each.
                with self.filesystem.open_input_file(self.path(relative)) as file:
                    return file.read()
            except (FileNotFoundError, NotADirectoryError):
                break
            except OSError as error:
                if not attempts_left:
                    raise ResultsError(f"{self.name}: {relative} cannot be read: {error}") from None
        return None

    def read_json(self, relative: str) -> dict[str, Any] | None:
        """Return the JSON object in a file, or None if the file is missing or damaged."""
        data = self.read(relative) or b""
        try:
            content = json.loads(gzip.decompress(data) if relative.endswith(".gz") else data)
        except (json.JSONDecodeError, UnicodeDecodeError, gzip.BadGzipFile, EOFError, zlib.error):
            return None
        return content if isinstance(content, dict) else None

    def check_format(self) -> bool:
        """Return whether this is marked as a result folder. Raise ResultsError if its format is too new."""
        marker = self.read_json(MARKER)
        if marker is not None:
            check_version(marker.get("format_version", FORMAT_VERSION), self.name)
        return marker is not None

    def require_results(self) -> None:
        if not (self.check_format() or self.files("cells", ".parquet") or self.files("theory", ".parquet")):
            raise ResultsError(f"{self.name}: no results here; give the folder that `jpobench run` wrote")


def check_version(version: object, where: str) -> None:
    if not str(version).isdecimal() or int(str(version)) > FORMAT_VERSION:
        raise ResultsError(
            f"{where}: written in format version {version}, but this jpobench reads up to "
            f"version {FORMAT_VERSION}; install a newer jpobench"
        )


@dataclass(frozen=True)
class Planned:
    """The cells that a run asked for of one problem and one method."""

    problem: str
    method: str
    sizes: list[int]
    seeds: list[int]
    identity: dict[str, Any]
    """These columns of `cells` say what is computed: the names, options, budget, sources and fingerprints."""
    origins: dict[str, list[str]]
    """This maps "problem" and "method" to the module or plug-in file that defines it, and its class."""
    data_file: str | None = None
    """This is the path of a measured problem's file."""

    def cells(self) -> Iterator[Key]:
        return ((self.problem, self.method, n, seed) for n, seed in product(self.sizes, self.seeds))


@dataclass(frozen=True)
class RunRecord:
    """The content of a file in runs/."""

    command: str
    sweep: str
    started: str
    seconds: float | None
    plugins: list[str]
    planned: list[Planned]


def read_runs(folder: Folder) -> dict[str, RunRecord]:
    """Return the readable run records by file name, oldest first."""
    records = {}
    for name in folder.files("runs", RECORD_SUFFIXES):
        content = folder.read_json(f"runs/{name}") or {}
        try:
            content["planned"] = [_from_json(Planned, entry) for entry in content["planned"]]
            records[name] = _from_json(RunRecord, content)
        except (KeyError, TypeError):
            continue  # a record only describes results, so they stay readable without it
    return records


def _from_json(cls: Any, content: dict[str, Any]) -> Any:
    return cls(**{field.name: content[field.name] for field in fields(cls) if field.name in content})


def portrait_file(label: str, problem_fingerprint: str) -> str:
    """Return the path of a problem's portrait. It is a digest, because a label may hold any character."""
    digest = hashlib.sha256(json.dumps([label, problem_fingerprint]).encode()).hexdigest()
    return f"portraits/{digest[:16]}.parquet"

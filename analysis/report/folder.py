"""Writing a report's files into a folder that may also hold the user's."""

from pathlib import Path

from analysis.atomic import write_atomically
from analysis.errors import ResultsError

MANIFEST = ".jpobench-report"
"""This file lists the files that the last report made, one a line. No other file is ever replaced or removed."""


def write_files(files: dict[str, bytes], out: Path) -> None:
    """Write the files by name, and remove those of an earlier report that are not among them."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        present = {path.name for path in out.iterdir()}
        ours = set((out / MANIFEST).read_text(errors="replace").splitlines()) if MANIFEST in present else set()
        if foreign := sorted(present & set(files) - ours):
            raise ResultsError(
                f"{out / foreign[0]} was not made by a report and would be overwritten; "
                "move it, or choose another folder with --out"
            )
        # Listed before they are written, so that the next report can finish an interrupted one's work.
        _write_manifest(out, ours | set(files))
        for name, content in files.items():
            write_atomically(out / name, content)
        for name in present & ours - set(files):
            (out / name).unlink()
        _write_manifest(out, set(files))
    except OSError as error:
        raise ResultsError(
            f"cannot write the report to {out}: {error.strerror}; choose another folder with --out"
        ) from error


def _write_manifest(out: Path, names: set[str]) -> None:
    write_atomically(out / MANIFEST, "".join(f"{name}\n" for name in sorted(names)).encode())

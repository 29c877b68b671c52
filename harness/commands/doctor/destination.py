"""Whether results can be saved in a folder."""

from contextlib import ExitStack, suppress
from pathlib import Path

from analysis.loading.folder import Folder
from harness.commands.doctor.findings import Finding
from harness.storage.files import SCRATCH, cannot_write, check_destination, remove, unique_name, write
from harness.storage.lock import LEASES, LOCK_FILE, locked


def check_folder(location: str) -> Finding:
    """Leaves the folder as it was, or absent."""
    try:
        folder = Folder.at(location)
        check_destination(folder)
        with ExitStack() as stack:
            if folder.is_local:
                root = Path(folder.root)
                places = (root / SCRATCH, root / LEASES, root, *root.parents)
                stack.callback(_remove_empty, [place for place in places if not place.exists()], root)
            is_lease = stack.enter_context(locked(folder))
            file, content = f"{SCRATCH}/{unique_name()}.part", b"jpobench doctor"
            write(folder, file, content)
            stack.callback(remove, folder, file)
            if folder.read(file) != content:
                return Finding("FAIL", f"{folder.name}: a file that was written cannot be read back")
    except ValueError as error:
        return Finding("FAIL", str(error))
    except OSError as error:
        return Finding("FAIL", cannot_write(folder, error))
    how = "with a lease, since it has no file locks" if is_lease else "with a file lock"
    return Finding("ok", f"{folder.name} can be written, and locked {how}")


def _remove_empty(made: list[Path], root: Path) -> None:
    with suppress(OSError):
        if root in made and {path.name for path in root.iterdir()} <= {LOCK_FILE, SCRATCH, LEASES}:
            (root / LOCK_FILE).unlink()
    for place in made:
        with suppress(OSError):
            place.rmdir()

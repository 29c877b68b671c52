"""Finding and reading a sweep: a preset or a YAML file."""

import os
from pathlib import Path

from harness.errors import InputError
from harness.planning.sweep import Sweep
from harness.planning.yaml_text import parse_yaml
from harness.text import decode
from problems.support.options import unknown

PRESETS = Path(__file__).parent / "presets"
LARGEST_FILE = 256 * 1024


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.yaml"))


def is_preset(name: str | os.PathLike[str]) -> bool:
    return isinstance(name, str) and name.casefold() in preset_names()


def read_sweep(name: str | os.PathLike[str]) -> Sweep:
    """Read a preset or a sweep file. The paths of its plug-ins are taken as relative to the file."""
    source = os.fspath(name)
    path = PRESETS / f"{source.casefold()}.yaml" if is_preset(name) else Path(source).expanduser()
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except FileNotFoundError:
        if path.suffix or os.sep in source:
            raise InputError(f"{source}: no such sweep file") from None
        nearby = sorted(file.name for file in Path().glob("*.y*ml"))
        raise InputError(unknown("preset", source, preset_names() + nearby)) from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None
    if len(data) > LARGEST_FILE:
        raise InputError(f"{source}: a sweep file may have at most {LARGEST_FILE // 1024} KiB")
    content = parse_yaml(decode(data, source), source)
    if content is None:
        raise InputError(f"{source}: the file is empty; a sweep needs problems, methods and sizes")
    sweep = Sweep.checked(content, source)
    plugins = [str(path.parent / Path(plugin).expanduser()) for plugin in sweep.plugins]
    return sweep.model_copy(update={"plugins": plugins})

"""`jpobench new`: a short plug-in file that already works."""

import keyword
import re
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Template

from harness.errors import InputError
from methods.catalog import METHODS
from problems.catalog import PROBLEMS
from problems.support.registry import Registry


def write_template(kind: str, name: str) -> Path:
    """Write NAME.py into the working folder, never over an existing file, and say what to do next."""
    registries: dict[str, Registry[Any]] = {"method": METHODS, "problem": PROBLEMS}
    name = name.removesuffix(".py")
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name):
        raise InputError(f'"{name}" will not do as a name: use up to 64 letters, digits, - and _, a letter first')
    if not registries[kind].is_free(name):
        raise InputError(f'a {kind} named "{name}" exists already; choose another name')

    class_name = "".join(word[:1].upper() + word[1:] for word in re.split("[-_]", name))
    if keyword.iskeyword(class_name) or class_name in ("Method", "Task", "Problem", "Parameter", "Draw"):
        class_name = f"My{class_name}"
    template = (files("harness.commands") / "templates" / f"{kind}.py.jinja").read_text(encoding="utf-8")
    path = Path(f"{name.replace('-', '_')}.py")
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(Template(template, keep_trailing_newline=True).render(name=name, class_name=class_name))
    except FileExistsError:
        raise InputError(f"{path} exists already; move it away or choose another name") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None

    problem, method = ("billiards", name) if kind == "method" else (name, "auto")
    grid = ["--problems", problem, "--methods", f"bfgs,{method}", "--sizes", "16", "--seeds", "2"]
    print(f"Wrote {path}. Edit it, then:\n  jpobench check {path}")
    print(f"  jpobench run --plugin {path} {shlex.join(grid)} --out results/{name}")
    return path

"""The rules that decide whether today's source may be certified, given the last certified source."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.certify.trees import CertifyError, Tree


@dataclass(frozen=True)
class Comparison:
    old: Tree
    new: Tree

    def changed_parts(self) -> list[str]:
        """Give the parts whose source has changed, or that of a dependency."""
        edited = {name for name, part in self.new.parts.items() if part != self.old.parts.get(name)}
        return [name for name, part in self.new.parts.items() if edited.intersection(part.dependencies)]

    def may_differ(self, name: str) -> bool:
        """Tell whether no cell of this part from the old source counts as current under the new source."""
        if name not in self.old.parts or name not in self.new.parts:
            return True
        shared = set(self.old.parts[name].dependencies) & set(self.new.parts[name].dependencies)
        return any(self.old.parts[other].version != self.new.parts[other].version for other in shared)

    def reused_versions(self) -> Iterator[str]:
        """Give a message for each part that takes an earlier version's number without that version's source."""
        for name, part in self.new.parts.items():
            known = self.old.certified(name, part.version)
            is_same_version = name in self.old.parts and self.old.parts[name].version == part.version
            if known and not is_same_version and not set(part.sources.values()) <= set(known):
                yield f"{name} has had version {part.version} before: choose a new number in {part.file}."

    def run(self, only: str) -> tuple[int, list[str]]:
        """Do the reference runs on both trees. Give the number that were compared, and a message for each fault.

        The old tree's runs are binding, so editing a run cannot hide a change. Today's runs are done too if they
        differ. Where one of those fails on the old source, it uses something new, of which no result is stored.
        """
        changed, compared, faults = self.changed_parts(), set(), {}
        binding, current = self.old.runs_script, self.new.runs_script
        scripts = [current] if binding.read_text() == current.read_text() else [binding, current]
        for script in scripts:
            before, now = self._run_both(script, changed, only)
            for name, record in now.items():
                if "error" in record and script == current:
                    faults[name] = record["part"], f"fails:\n{record['error']}"
                elif any(map(self.may_differ, [record["part"], *record["uses"]])):
                    continue
                elif "error" not in before[name]:
                    compared.add(name)
                    if difference := _difference(before[name], record):
                        faults[name] = record["part"], difference
                elif script == scripts[0]:
                    raise CertifyError(f'The run "{name}" fails on the certified source:\n{before[name]["error"]}')
        messages = [f'The run "{name}" {fault}' for name, (_, fault) in faults.items()]
        for name in dict.fromkeys(part for part, _ in faults.values() if not self.may_differ(part)):
            part = self.new.parts[name]
            messages.append(f"{name} has changed but is still version {part.version}: raise that in {part.file}.")
        return len(compared), messages

    def _run_both(self, script: Path, parts: list[str], only: str) -> tuple[dict[str, Any], dict[str, Any]]:
        comparable = [name for name in parts if not self.may_differ(name)]
        with ThreadPoolExecutor() as pool:
            before = pool.submit(self.old.run, script, comparable, only)
            now = pool.submit(self.new.run, script, parts if script == self.new.runs_script else comparable, only)
            return before.result(), now.result()

    def extended_list(self) -> dict[str, dict[str, list[str]]]:
        """Give the "parts" of certified.json with today's source added."""
        listed = {name: dict(versions) for name, versions in self.new.listed["parts"].items()}
        for name, part in self.new.parts.items():
            # Source that was certified since the old commit with no comparison may behave unlike today's.
            known = (self.old if self.may_differ(name) else self.new).certified(name, part.version)
            listed.setdefault(name, {})[str(part.version)] = known + sorted(set(part.sources.values()) - set(known))
        return listed


def _difference(before: dict[str, Any], now: dict[str, Any]) -> str:
    """Say how two records of a run differ. A value that only `now` has is a new column, and no difference."""
    if "error" in now:
        return f"fails:\n{now['error']}"
    names = [name for name, digest in before["digests"].items() if now["digests"].get(name) != digest]
    if len(names) > 4:
        return f"differs in {', '.join(names[:4])} and {len(names) - 4} more."
    return f"differs in {', '.join(names)}." if names else ""

"""Compares a plan with what a folder holds, to find the cells that a run has to compute."""

from collections import Counter
from dataclasses import dataclass, replace

from analysis.loading.folder import Folder, Key
from harness.display import count
from harness.planning.plan import Pairing, Plan
from harness.planning.staleness import StalenessCheck
from harness.storage.parts import REPLACED, Index, Stored, stored_cells


@dataclass(frozen=True)
class Work:
    """What a run has to do to complete its plan."""

    total: int
    to_compute: list[tuple[Pairing, list[Key]]]
    """Every pairing of the plan, with those of its cells that must be computed."""
    to_set_aside: list[Key]
    to_restore: dict[Key, str]
    """The valid cells that replaced/ holds, each with the name of its part there."""
    notes: list[str]

    @property
    def computed(self) -> int:
        return sum(len(keys) for _, keys in self.to_compute)

    @property
    def could_use_gpus(self) -> bool:
        return any(pairing.request(n).gpus != 0 for pairing, keys in self.to_compute for n in {key[2] for key in keys})

    @property
    def problem_fingerprints(self) -> dict[str, str]:
        return {p.planned.problem: p.planned.identity["problem_fingerprint"] for p, _ in self.to_compute}


def find_work(plan: Plan, folder: Folder, index: Index) -> Work:
    notes = [f"Damaged: {damage}; its cells are computed again." for damage in index.damaged.values()]
    pairings = {(pairing.planned.problem, pairing.planned.method): pairing for pairing in plan.pairings}
    problems = {pairing.planned.problem: pairing for pairing in plan.pairings}
    wanted = {key for pairing in plan.pairings for key in pairing.planned.cells()}
    stored_fingerprints: dict[str, str] = {}  # by label, for the problems that have not changed

    def why_stale(checker: StalenessCheck, key: Key, cell: Stored) -> str:
        pairing = pairings.get(key[:2], problems[key[0]])
        problem, method = checker.why_stale(cell.identity, pairing.planned.identity, lambda: pairing.problem)
        if not problem:
            stored_fingerprints.setdefault(key[0], cell.identity["problem_fingerprint"])
        return "; ".join(problem + method if key[:2] in pairings else problem)

    checker = StalenessCheck(folder, index.cells.items())
    stale, done = Counter[tuple[str, str, str, bool]](), set()
    for key, cell in index.cells.items():
        if cell.status == "ok" and key[0] in problems:
            if reason := why_stale(checker, key, cell):
                stale[*key[:2], reason, key in wanted] += 1
            else:
                done.add(key)
    for (problem, method, reason, is_wanted), number in stale.items():
        cells = f"{count(number)} of {method} on {problem} ({reason})"
        notes.append(
            f"Stale: {cells}. The old results are kept in {REPLACED}/."
            if is_wanted
            else f"Stale, but not part of this run: {cells}. Run them again too, or use another label or --out."
        )

    needed = wanted - done
    replaced = [(key, cell) for key, cell in stored_cells(folder.below(REPLACED)) if key in needed] if needed else []
    checker = StalenessCheck(folder.below(REPLACED), replaced)
    to_restore = {key: cell.part for key, cell in replaced if cell.status == "ok" and not why_stale(checker, key, cell)}
    missing = needed - to_restore.keys()
    to_compute = [
        (_with_fingerprint(pairing, stored_fingerprints), [key for key in pairing.planned.cells() if key in missing])
        for pairing in plan.pairings
    ]
    if to_restore:
        notes.append(f"Restored from {REPLACED}/: {count(len(to_restore))}, once computed just as asked now.")
    to_set_aside = [key for key in index.cells if key in needed]
    return Work(len(wanted), to_compute, to_set_aside, to_restore, notes)


def _with_fingerprint(pairing: Pairing, stored_fingerprints: dict[str, str]) -> Pairing:
    """Give new cells the folder's fingerprint for their problem, so that any reader can pair them with old cells."""
    planned, template = pairing.planned, pairing.template
    column = {"problem_fingerprint": stored_fingerprints.get(planned.problem, planned.identity["problem_fingerprint"])}
    return replace(
        pairing,
        planned=replace(planned, identity=planned.identity | column),
        template=replace(template, columns={**template.columns, **column}),
    )

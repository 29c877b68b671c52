"""Comparing a plan with what a folder holds."""

from collections import Counter
from dataclasses import dataclass

from analysis.load_differences import differences
from analysis.load_folder import Folder, Key
from harness.display import count
from harness.plan import Pairing, Plan
from harness.store import REPLACED, Index, find_replaced


@dataclass(frozen=True)
class Work:
    total: int
    to_compute: list[tuple[Pairing, list[Key]]]
    """Every pairing of the plan, with its cells that need computing."""
    to_set_aside: list[Key]
    to_restore: dict[Key, str]
    """Cells that replaced/ holds just as they are wanted, with their parts there."""
    notes: list[str]

    @property
    def computed(self) -> int:
        return sum(len(keys) for _, keys in self.to_compute)


def find_work(plan: Plan, folder: Folder, index: Index) -> Work:
    notes = [f"Damaged: {damage}; its cells are computed again." for damage in index.damaged.values()]
    wanted: dict[Key, str] = {}
    for pairing in plan.pairings:
        planned = pairing.planned
        stale: Counter[str] = Counter()
        identities = {}
        for key in planned.cells():
            cell = index.cells.get(key)
            if cell and cell.status == "ok":
                if (old := cell.identity["fingerprint"]) == planned.identity["fingerprint"]:
                    continue
                stale[old] += 1
                identities[old] = cell.identity
            wanted[key] = planned.identity["fingerprint"]
        notes += [
            f"Stale: {count(number)} of {planned.method} on {planned.problem} "
            f"({'; '.join(differences(dict(identities[old]), planned.identity))}). "
            f"The old results are kept in {REPLACED}/."
            for old, number in stale.items()
        ]
    to_restore = find_replaced(folder, wanted)
    if to_restore:
        notes.append(f"Restored from {REPLACED}/: {count(len(to_restore))}, once computed just as asked now.")
    return Work(
        total=sum(len(pairing.asked.sizes) * len(pairing.asked.seeds) for pairing in plan.pairings),
        to_compute=[
            (pairing, [key for key in pairing.planned.cells() if key in wanted and key not in to_restore])
            for pairing in plan.pairings
        ],
        to_set_aside=[key for key in wanted if key in index.cells],
        to_restore=to_restore,
        notes=notes + _left_behind(plan, index, wanted),
    )


def _left_behind(plan: Plan, index: Index, wanted: dict[Key, str]) -> list[str]:
    """Cells outside this run whose labels it gives another meaning."""
    pairs = {(p.planned.problem, p.planned.method): p.planned.identity["fingerprint"] for p in plan.pairings}
    problems = {p.planned.problem: p.planned.identity["problem_fingerprint"] for p in plan.pairings}
    others = Counter(
        key[:2]
        for key, cell in index.cells.items()
        if key not in wanted
        and cell.status == "ok"
        and (
            pairs.get(key[:2]) not in (None, cell.identity["fingerprint"])
            or problems.get(key[0]) not in (None, cell.identity["problem_fingerprint"])
        )
    )
    return [
        f"Stale, but not part of this run: {count(number)} of {method} on {problem}, made with other "
        "settings or code. Run them again too, or use another label or --out."
        for (problem, method), number in others.items()
    ]

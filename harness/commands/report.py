"""`jpobench report`: from the names of folders to a written report."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from analysis.loading.folder import Folder
from harness.commands.choosing import listed_sizes, listed_words
from harness.errors import InputError
from harness.planning.staleness import reconciled
from harness.storage.files import cannot_write, write


def make_report(
    locations: Sequence[str],
    out: str | None,
    *,
    baseline: str,
    ties: str,
    solved: str,
    reference: bool,
    methods: Sequence[str],
    problems: Sequence[str],
    sizes: Sequence[str],
) -> str:
    """Write the report, and return the location of its page."""
    if ties not in ("tolerance", "exact"):
        raise InputError(f'--ties: "{ties}" should be tolerance or exact')
    if solved not in ("reference", "best"):
        raise InputError(f'--solved: "{solved}" should be reference or best')
    chosen_sizes = listed_sizes(sizes)
    folders = [Folder.at(location) for location in locations]
    for folder in folders:
        folder.require_results()
    if out is None and folders[0].is_shipped:
        out = f"results/{Path(folders[0].root).name}-report"
    target = folders[0].below("report") if out is None else Folder.at(out)
    target.refuse_if_shipped()

    # Only now, since the plotting libraries take seconds to import.
    from analysis.loading.load import combine, load
    from analysis.reference import join, matching_reference
    from analysis.report import write_report
    from analysis.statistics.coverage import baseline_among
    from analysis.statistics.narrowing import narrowed

    results = combine(*reconciled([load(location) for location in locations], folders))
    if reference:
        shipped, name = matching_reference(results)
        results, shipped = reconciled([results, shipped], folders)
        results = join(results, shipped, name)
    baseline = baseline_among(results, baseline)
    results = narrowed(
        results,
        methods=listed_words(methods),
        problems=listed_words(problems),
        sizes=chosen_sizes,
        baseline=baseline,
    )
    try:
        if target.is_local:
            page = write_report(results, Path(target.root), baseline=baseline, ties=ties, solved=solved)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                page = write_report(results, Path(scratch), baseline=baseline, ties=ties, solved=solved)
                for file in filter(Path.is_file, Path(scratch).rglob("*")):
                    write(target, file.relative_to(scratch).as_posix(), file.read_bytes())
    except OSError as error:
        raise InputError(cannot_write(target, error)) from None
    return f"{target.name}/{page.name}"

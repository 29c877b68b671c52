"""Add today's built-in source to certified.json, if it gives the results of the last certified commit."""

import argparse
import json
import sys
from typing import Any

from filelock import FileLock

from tools.certify.comparison import Comparison
from tools.certify.trees import CHECKOUT, EXPORTS, CertifyError, Tree, last_certified


def certify(today: Tree, revision: str, only: str) -> str:
    """Extend the list and say so, or raise CertifyError and change nothing."""
    commit, baseline = last_certified(revision)
    comparison = Comparison(baseline, today)
    if reused := list(comparison.reused_versions()):
        raise CertifyError("\n".join(reused))
    print(f"Comparing with commit {commit}: {', '.join(comparison.changed_parts())}.", flush=True)
    compared, faults = comparison.run(only)
    if faults:
        raise CertifyError("\n".join([*faults, "Nothing was certified."]))
    summary = f"Runs that were compared and agree to the last bit: {compared}."
    if only:
        return f"{summary} With --only, nothing is certified."
    if Tree.read(CHECKOUT) != today:
        raise CertifyError("The source was edited during the runs. Run `make certify` again.")
    today.list_file.write_text(_one_line_per_part(today.listed | {"parts": comparison.extended_list()}))
    return f"{summary} Commit {today.list_file.relative_to(CHECKOUT)} together with the source."


def _one_line_per_part(listed: dict[str, dict[str, Any]]) -> str:
    sections = []
    for title, entries in listed.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        sections.append(f" {json.dumps(title)}: {{\n{lines}\n }}")
    return "{\n" + ",\n".join(sections) + "\n}\n"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.certify", description=__doc__)
    parser.add_argument("--check", action="store_true", help="only tell whether all source is certified")
    parser.add_argument("--only", default="", metavar="TEXT", help="only compare the runs whose name has this text")
    parser.add_argument("--against", default="HEAD", metavar="COMMIT", help="where the search for a commit begins")
    arguments = parser.parse_args()
    try:
        today = Tree.read(CHECKOUT)
        if not (files := today.uncertified()):
            print("All built-in source is certified.")
        elif arguments.check:
            sys.exit(f"Run `make certify`. These files are not certified: {', '.join(files)}.")
        else:
            with FileLock(EXPORTS / "lock"):
                print(certify(today, arguments.against, arguments.only))
    except CertifyError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()

"""`jpobench doctor`: what would spoil a long run, found in about a minute."""

from rich.console import Console

from harness.commands.doctor.destination import check_folder
from harness.commands.doctor.nodes import check_nodes
from harness.display import count, say
from harness.scheduling.cluster import connect


def examine(address: str | None, out: str, console: Console) -> bool:
    """Print a line for each finding, and tell whether none is a fault."""
    faults = 0
    with connect(address) as cluster:
        for title, findings in (*check_nodes(cluster), ("The result folder", [check_folder(out)])):
            say(console, title, "bold")
            for verdict, text in findings:
                say(console, f"  {verdict:<4}  {text}", {"FAIL": "red", "note": "yellow"}.get(verdict, ""))
                faults += verdict == "FAIL"
    say(console, f"{count(faults, 'fault')} to mend." if faults else "All is well.")
    return not faults

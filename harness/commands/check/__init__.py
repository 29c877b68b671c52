"""`jpobench check`: tests that a plug-in keeps the contract, each failure with what to mend."""

from harness.commands.check.report import check_file

__all__ = ["check_file"]

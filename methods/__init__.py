"""How it is solved: the Method interface, the Task that a method sees, and `solve` for your own function."""

from methods.base import Method
from methods.catalog import get, names
from methods.fitting.solve import Result, solve
from methods.machinery.bundling import Example, bundle
from methods.task import Task

__all__ = ["Example", "Method", "Result", "Task", "bundle", "get", "names", "solve"]

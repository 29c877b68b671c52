"""How it is solved: the Method interface, the Task that a method sees, and `solve` for your own function."""

from methods.base import Method
from methods.bundling import Example, bundle
from methods.catalog import get, names
from methods.drop_in import Result, solve
from methods.task import Task

__all__ = ["Example", "Method", "Result", "Task", "bundle", "get", "names", "solve"]

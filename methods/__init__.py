"""Methods: the Method interface, the Task that a method sees, its tools, and `solve` for a function of your own."""

from methods.base import Method
from methods.catalog import get, names
from methods.descent.descend import DescentResult, descend
from methods.fitting.solve import Result, solve
from methods.machinery.bundling import Example, bundle
from methods.task import Task

__all__ = ["DescentResult", "Example", "Method", "Result", "Task", "bundle", "descend", "get", "names", "solve"]

"""The `jpobench` command. Each command imports what it needs, so that the others stay quick."""

import atexit
import gc
import signal
import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from typer import Argument, Option

from analysis.errors import ResultsError
from harness.display import count, say
from harness.errors import InputError, RunError

app = typer.Typer(
    help="A benchmark for ways to solve sets of inverse problems.",
    epilog="Exit status: 0 when all is done, 1 when a cell or a check failed, 2 for bad input.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Folder = Annotated[str, Argument(metavar="DIR", help="A result folder: a path, s3://..., or reference://hard.")]
Folders = Annotated[list[str], Argument(metavar="DIR...", help="Result folders: paths, s3://..., or reference://hard.")]
Plugins = Annotated[
    list[Path] | None,
    Option("--plugin", metavar="FILE.py", help="Your own methods and problems; repeatable."),
]
Settings = Annotated[list[str] | None, Option("--set", metavar="LABEL.OPTION=VALUE", help="Set an option; repeatable.")]
Address = Annotated[
    str | None, Option(metavar="ADDR", help="Join a Ray cluster: HOST:PORT or auto. Default: $RAY_ADDRESS.")
]
Serial = Annotated[bool, Option("--serial", help="Run without Ray, for debugging.")]
Labels = Annotated[list[str] | None, Option(metavar="A,B", help="Only these.")]
Sizes = Annotated[list[str] | None, Option(metavar="4,16", help="Only these numbers of examples.")]
_MAX_CELLS_TO_REPRINT = 2_000
"""A larger sweep with nothing to do ends without reading everything again for its tables."""
_BUDGET = Option(metavar="CALLS", help="The most simulator calls per example.")


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from jpobench import __version__

        print(f"jpobench {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", help="Show the version.", callback=_print_version)] = False,
) -> None:
    pass


@app.command()
def run(
    sweep: Annotated[
        str | None, Argument(metavar="[PRESET|SWEEP.yaml]", help="One that `jpobench list` shows, or a file.")
    ] = None,
    problems: Annotated[list[str] | None, Option(metavar="A,B", help="Only these; new ones are added.")] = None,
    methods: Annotated[list[str] | None, Option(metavar="A,B", help="Only these; new ones are added.")] = None,
    sizes: Annotated[list[str] | None, Option(metavar="4,16", help="Numbers of examples, N.")] = None,
    seeds: Annotated[str | None, Option(metavar="K", help="Seeds 0 to K-1, or a list such as 3,4.")] = None,
    out: Annotated[str | None, Option(metavar="DIR", help="A path or URI. Default: results/NAME.")] = None,
    settings: Settings = None,
    plugins: Plugins = None,
    budget: Annotated[str | None, _BUDGET] = None,
    refinement: Annotated[
        str | None, Option(metavar="bfgs|restarts", help="With restarts, a plain search spends the rest of the budget.")
    ] = None,
    timeout: Annotated[float | None, Option(metavar="SECONDS", help="The longest that a cell may run.")] = None,
    address: Address = None,
    patience: Annotated[
        float | None, Option(metavar="SECONDS", help="How long to wait for a node that fits a cell, or for a lease.")
    ] = None,
    jobs: Annotated[int | None, Option(metavar="K", help="The most cells that run at once.")] = None,
    serial: Serial = False,
    dry_run: Annotated[bool, Option("--dry-run", help="Check and show the plan; compute nothing.")] = False,
    fail_fast: Annotated[bool, Option("--fail-fast", help="Stop at the first cell that fails.")] = False,
) -> None:
    """Run a sweep, computing only what its folder lacks."""
    from harness import run_sweep
    from harness.cell.process import keep_freed_memory

    keep_freed_memory()
    try:
        summary = run_sweep.run(
            sweep,
            problems=",".join(problems) if problems else None,
            methods=",".join(methods) if methods else None,
            sizes=",".join(sizes) if sizes else None,
            seeds=seeds,
            out=out,
            settings=settings or (),
            plugins=plugins or (),
            budget=budget,
            timeout=timeout,
            address=address,
            patience=patience,
            jobs=jobs,
            serial=serial,
            dry_run=dry_run,
            fail_fast=fail_fast,
            refinement=refinement,
        )
    except KeyboardInterrupt as interrupt:
        say(Console(stderr=True), "Stopped. Finished cells are saved; the same command goes on from them.")
        raise typer.Exit(128 + getattr(interrupt, "number", signal.SIGINT)) from None
    if dry_run:
        return
    from analysis.loading.folder import without_secrets

    console, folder, is_ranked = Console(), without_secrets(summary.out), False
    if summary.computed or summary.total <= _MAX_CELLS_TO_REPRINT:
        from analysis.terminal import print_summary

        is_ranked = print_summary(summary.load(), console)
    flag = " --with-reference" if is_ranked else ""
    say(console, f"\nResults are in {folder}. Next: jpobench report {folder}{flag}")
    if summary.failed:
        raise RunError(f"{count(summary.failed)} failed. `jpobench status` says why; running again retries them.")


@app.command()
def report(
    dirs: Folders,
    out: Annotated[str | None, Option(metavar="DIR", help="Default: report/ in the first folder.")] = None,
    baseline: Annotated[str, Option(metavar="LABEL", help="The method that others are scored against.")] = "bfgs",
    ties: Annotated[str, Option(metavar="tolerance|exact", help="When two losses are equal.")] = "tolerance",
    with_reference: Annotated[bool, Option("--with-reference", help="Add the shipped results.")] = False,
    solved: Annotated[str, Option(metavar="reference|best", help="The loss that counts as solved.")] = "reference",
    problems: Labels = None,
    methods: Annotated[list[str] | None, Option(metavar="A,B", help="Only these, and the baseline.")] = None,
    sizes: Sizes = None,
) -> None:
    """Write the leaderboard, tables and figures as one page."""
    from harness.commands.report import make_report

    page = make_report(
        dirs,
        out,
        baseline=baseline,
        ties=ties.casefold(),
        solved=solved.casefold(),
        reference=with_reference,
        methods=methods or (),
        problems=problems or (),
        sizes=sizes or (),
    )
    say(Console(), f"Wrote {page}")


@app.command()
def status(folder: Folder) -> None:
    """Show which cells are done, failed, stale or missing, and why."""
    from harness.commands.status import print_status

    raise typer.Exit(0 if print_status(folder, Console()) else 1)


@app.command()
def logs(folder: Folder, problems: Labels = None, methods: Labels = None, sizes: Sizes = None) -> None:
    """Show what cells printed, and how the failed ones ended."""
    from harness.commands.logs import print_logs

    print_logs(folder, problems or (), methods or (), sizes or (), Console())


@app.command()
def remove(folder: Folder, problems: Labels = None, methods: Labels = None, sizes: Sizes = None) -> None:
    """Set cells aside, and stop asking for them."""
    from harness.commands.remove import remove_cells

    remove_cells(folder, problems or (), methods or (), sizes or (), Console())


@app.command()
def doctor(
    address: Address = None,
    out: Annotated[str, Option(metavar="DIR", help="Where results are to go: a path or URI.")] = "results",
) -> None:
    """Test each node, its GPUs and the result folder before a long run."""
    from harness.commands.doctor import examine

    raise typer.Exit(0 if examine(address, out, Console()) else 1)


@app.command()
def verify(
    folder: Folder,
    plugins: Plugins = None,
    data: Annotated[list[Path] | None, Option(metavar="FILE", help="A measured problem's file; repeatable.")] = None,
) -> None:
    """Make the examples again and score the stored solutions."""
    from analysis.loading.folder import Folder

    Folder.at(folder).require_results()  # before torch is imported
    from harness.commands.verify import verify_folder

    raise typer.Exit(0 if verify_folder(folder, plugins or [], Console(), data or []) else 1)


@app.command()
def merge(dirs: Folders, out: Annotated[str, Option(metavar="DIR", help="The folder to write.")]) -> None:
    """Join result folders into one compact folder."""
    from analysis.loading.folder import without_secrets
    from harness.commands.merge import merge_folders

    say(Console(), f"{without_secrets(out)} holds {count(merge_folders(dirs, out))}.")


@app.command("list")
def list_all(plugins: Plugins = None) -> None:
    """List the problems, methods and presets, with their options."""
    from harness.commands.list import print_catalog

    print_catalog(plugins or [], Console())


@app.command()
def theory(
    out: Annotated[str, Option(metavar="DIR", help="The result folder.")] = "results/theory",
    seeds: Annotated[int, Option(metavar="K", help="Seeds 0 to K-1.")] = 1000,
    address: Address = None,
    serial: Serial = False,
) -> None:
    """Measure gradient alignment beside the paper's theory."""
    from harness.commands.theory import run_theory

    run_theory(out, seeds, address, serial)


@app.command()
def new(
    kind: Annotated[str, Argument(metavar="method|problem")], name: Annotated[str, Argument(metavar="NAME")]
) -> None:
    """Write a short plug-in file that already works."""
    if kind.casefold() not in ("method", "problem"):
        raise InputError(f'cannot make a new "{kind}"; write `jpobench new method NAME` or `new problem NAME`')
    from harness.commands.new import write_template

    write_template(kind.casefold(), name)


@app.command()
def check(file: Annotated[Path, Argument(metavar="FILE.py")]) -> None:
    """Test a plug-in and say what to mend."""
    from harness.commands.check import check_file

    raise typer.Exit(0 if check_file(file) else 1)


@app.command()
def solve(
    problem: Annotated[str, Argument(metavar="PROBLEM")],
    data: Annotated[
        Path, Argument(metavar="DATA_FILE", help="CSV, .xlsx, .mat, HDF5, Parquet, NPY or NPZ; a row per example.")
    ],
    out: Annotated[Path, Option(metavar="FILE.csv", help="Each example's parameters, loss, verdict and errors.")],
    method: Annotated[str, Option(metavar="NAME", help="Any method of `jpobench list`.")] = "auto",
    plugins: Plugins = None,
    settings: Settings = None,
    budget: Annotated[int | None, _BUDGET] = None,
    seed: Annotated[int, Option(metavar="K", help="The seed of the method's random choices.")] = 0,
    context: Annotated[
        list[str] | None, Option(metavar="NAME=FILE", help="A known input in its own file; repeatable.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the best, a typical and the worst fit: .png, .pdf or .svg.")
    ] = None,
    sigma: Annotated[
        str | None,
        Option(metavar="NUMBER|NAME|FILE", help="The noise's deviation, or the columns or the file that hold it."),
    ] = None,
    absolute_sigma: Annotated[
        bool, Option("--absolute-sigma", help="Take --sigma at face value for the standard errors.")
    ] = False,
    nan_policy: Annotated[
        str, Option(metavar="raise|omit", help="Refuse missing values, or leave them out.")
    ] = "raise",
    loss: Annotated[
        str, Option(metavar="NAME", help="linear, soft_l1, huber, cauchy, arctan, or poisson for counts.")
    ] = "linear",
    f_scale: Annotated[float, Option(metavar="SIZE", help="The residual at which a robust loss sets in.")] = 1.0,
    jobs: Annotated[int | None, Option(metavar="K", help="Fit this many parts at once; -1 is all cores.")] = None,
    address: Annotated[str | None, Option(metavar="ADDR", help="Fit on a Ray cluster: HOST:PORT or auto.")] = None,
) -> None:
    """Fit your own observations."""
    from harness.commands.solve import fit_file

    fit_file(
        problem,
        data,
        out,
        method=method,
        plugins=plugins or [],
        settings=settings or [],
        budget=budget,
        seed=seed,
        context_files=context or [],
        plot=plot,
        sigma=sigma,
        absolute_sigma=absolute_sigma,
        nan_policy=nan_policy,
        loss=loss,
        f_scale=f_scale,
        jobs=jobs,
        address=address,
    )


@app.command()
def node(
    head: Annotated[bool, Option("--head", help="Start a cluster, instead of joining one.")] = False,
    address: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The head's address. Default with --head: this machine, 6379.")
    ] = None,
    cpus: Annotated[int | None, Option(metavar="K", min=0, help="The CPUs that cells may use. Default: all.")] = None,
    gpus: Annotated[
        int | None, Option(metavar="K", min=0, help="The most GPUs that cells may use. Default: all that work.")
    ] = None,
) -> None:
    """Run this machine as a node of a cluster, until Ctrl-C."""
    from harness.commands.node import run_node

    run_node(head, address, cpus, gpus)


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and raise SystemExit with its status."""
    if arguments is None:
        # Collecting among torch's many objects, as it is imported and at exit, costs most of a second.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    console = Console(stderr=True)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(console, f"Warning: {message}", "yellow")
        try:
            app(arguments, prog_name="jpobench")
        except RunError as error:
            say(console, f"Error: {error}", "red")
            sys.exit(1)
        except ValueError as error:
            if not _is_bad_input(error):
                raise
            say(console, f"Error: {error}", "red")
            sys.exit(2)


def _is_bad_input(error: ValueError) -> bool:
    # Importing OptionError would import torch, and none can have been raised if its module is not loaded.
    options = sys.modules.get("problems.support.options")
    return isinstance(error, InputError | ResultsError) or bool(options and isinstance(error, options.OptionError))

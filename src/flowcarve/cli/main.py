"""The `flowcarve` command and its subcommands.

Typer builds each subcommand from a function: its parameters are the flags, and its docstring is
what `--help` prints. Each function imports what it needs, so that `--help` is quick.
"""

import io
import os
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

from flowcarve import __version__, selection
from flowcarve.core.errors import FlowcarveError
from flowcarve.models import families

if TYPE_CHECKING:
    from flowcarve.cli.hypotheses import HypothesisFlags
    from flowcarve.cli.outputs import OutputFolder
    from flowcarve.result.regression import Result

app = typer.Typer(
    help="P-values and intervals that account for model selection.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
# With these settings, a command collects the arguments that it does not know.
PASS_ON = {"allow_extra_args": True, "ignore_unknown_options": True}
# Without this, MLflow opens its GenAI view, which shows no runs.
TRAINING_VIEW = "#/experiments?workflowType=machine_learning"
SELECT_HELP = (
    f"{', '.join(selection.short_names())}, with any settings in brackets, as in "
    '"stepwise(criterion=bic)"; or module:function. '
    r'"by-eye(\[a, b])" names terms that you chose by looking.'  # a bare bracket is markup
)
FAMILY_HELP = (
    f"{', '.join(families.NAMES)}. Default: cox with an event, binomial with trials or a text "
    "response, and otherwise gaussian."
)
ROBUST_HELP = (
    "Use sandwich standard errors. Default: for numbers, Poisson counts, trials and weights."
)
HYBRID_HELP = "Bound the intervals' length. Default: where nothing else keeps them short."
FORMULA_HELP = 'In place of --response and --predictors: "log(y) ~ a * b + c".'
PREDICTORS_HELP = "Columns, separated by spaces or commas. Default: all others."
EXPORT_HELP = (
    "Also write the table for a paper, to a file that ends in md, tex, docx, xlsx or csv; or its "
    "figure, to png or pdf. May be repeated."
)
OUT_HELP = "The folder for table.csv, terms.csv, report.html and result.zip."
IMPUTE_HELP = "Impute missing predictors this many times, such as 20."
MISSING_HELP = 'Values that stand for a missing one: -99 for every column, or "age=998,999".'
REAL_HELP = (
    "Values that look like a code or a total but are real, listed as for --missing-values; or "
    '"age=all".'
)
KEEP_HELP = "Terms that are in every model, separated by spaces or commas."
TOLERANCE_HELP = "The Monte Carlo error allowed in a p-value p, in units of sqrt(max(p, 0.05))."
MAX_PROBES_HELP = "The most probes (Monte Carlo draws) for one term."
# The flags that may be followed by several values. See `spread_lists`.
LISTS = (
    "--predictors", "--keep", "--text", "--strata", "--absorb", "--missing-values", "--real-values",
)  # fmt: skip

Text = str | None
Names = list[str] | None
# Each of these declares a flag under a heading of `--help`.
ForResponse = partial(Option, rich_help_panel="Survival times, trials and counts")
ForDesign = partial(Option, rich_help_panel="The study's design")
ForValues = partial(Option, rich_help_panel="Missing values and codes")
ForQuestions = partial(Option, rich_help_panel="Questions after the fit")
ForAnswer = partial(Option, rich_help_panel="Another kind of answer (none is needed)")
ForWork = partial(Option, rich_help_panel="How the work is done")


class OnceEach(TyperCommand):
    """A command that refuses a repeated flag of one value. Otherwise the last would win."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, flags_given = self.make_parser(ctx).parse_args(list(args))
        for flag, count in Counter(flags_given).items():
            if count > 1 and not flag.multiple:
                name = " or ".join([*flag.opts, *flag.secondary_opts])
                raise FlowcarveError(
                    f"{name} is given {count} times, and takes one value. Keep one."
                )
        return super().parse_args(ctx, args)


def show_version(wanted: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if wanted:
        print(f"flowcarve {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=show_version, is_eager=True)
    ] = False,
) -> None:
    """Declare the flags that come before any subcommand."""


@app.command(cls=OnceEach)
def infer(
    file: Annotated[Path, Argument(help="CSV, TSV, xlsx, Parquet, Stata, SPSS or SAS.")],
    select: Annotated[str, Option(help=SELECT_HELP)],
    response: Annotated[Text, Option(help="The response's column.")] = None,
    predictors: Annotated[Names, Option(help=PREDICTORS_HELP)] = None,
    formula: Annotated[Text, Option(help=FORMULA_HELP)] = None,
    family: Annotated[Text, Option(help=FAMILY_HELP)] = None,
    keep: Annotated[Names, Option(help=KEEP_HELP)] = None,
    out: Annotated[Path, Option(help=OUT_HELP)] = Path("flowcarve-out"),
    export: Annotated[list[Path] | None, Option(help=EXPORT_HELP)] = None,
    event: Annotated[Text, ForResponse(help="With times: 1 for an event, 0 if censored.")] = None,
    entry: Annotated[
        Text, ForResponse(help="With times: when each row comes to be at risk.")
    ] = None,
    trials: Annotated[Text, ForResponse(help="With successes: the number of trials.")] = None,
    offset: Annotated[Text, ForResponse(help="For counts: a column added to the log mean.")] = None,
    exposure: Annotated[
        Text, ForResponse(help="For counts: a column whose log is the offset.")
    ] = None,
    weights: Annotated[Text, ForDesign(help="A column of sampling weights.")] = None,
    frequency_weights: Annotated[
        Text, ForDesign(help="A column of the number of equal rows that each stands for.")
    ] = None,
    clusters: Annotated[Text, ForDesign(help="A column whose values group dependent rows.")] = None,
    strata: Annotated[Names, ForDesign(help="With times: columns that make the strata.")] = None,
    absorb: Annotated[Names, ForDesign(help="Columns whose values have fixed effects.")] = None,
    impute: Annotated[int | None, ForValues(help=IMPUTE_HELP)] = None,
    drop_missing: Annotated[
        bool, ForValues("--drop-missing", help="Drop incomplete rows.")
    ] = False,
    missing_values: Annotated[Names, ForValues(help=MISSING_HELP)] = None,
    real_values: Annotated[Names, ForValues(help=REAL_HELP)] = None,
    text: Annotated[Names, ForValues(help="Columns to take as levels, exactly as written.")] = None,
    contrast: Annotated[
        Names, ForQuestions(help='Also test a combination: "a - 2 * b = 1".')
    ] = None,
    compare: Annotated[
        Names, ForQuestions(help="Also compare each two levels of a factor.")
    ] = None,
    curve: Annotated[Names, ForQuestions(help="Also draw the fitted curve of a predictor.")] = None,
    at: Annotated[Names, ForQuestions(help='For --compare and --curve: "sex=F,M".')] = None,
    adjust: Annotated[Text, ForQuestions(help="For --compare: holm.")] = None,
    predict: Annotated[
        Path | None, ForQuestions(help="Also predict the rows of this file.")
    ] = None,
    reference: Annotated[
        Path | None, ForQuestions(help="A file with a row to compare those with.")
    ] = None,
    scale: Annotated[
        Text, ForQuestions(help="For --predict and --curve: response or link.")
    ] = None,
    level: Annotated[float, ForAnswer(help="The intervals' coverage.")] = 0.95,
    target: Annotated[str, ForAnswer(help="auto, full, adjusted, selected or marginal.")] = "auto",
    robust: Annotated[bool | None, ForAnswer(help=ROBUST_HELP)] = None,
    sigma: Annotated[
        float | None, ForAnswer(help="The noise's standard deviation, if known.")
    ] = None,
    intercept: Annotated[bool, ForAnswer(help="Fit an intercept.")] = True,
    randomize: Annotated[float, ForAnswer(help="Select with noise of this times sigma^2.")] = 0.0,
    hybrid: Annotated[bool | None, ForAnswer(help=HYBRID_HELP)] = None,
    global_test: Annotated[
        bool, ForAnswer("--global-test", help="Test all terms at once.")
    ] = False,
    joint: Annotated[bool, ForAnswer("--joint", help="Find the joint confidence set.")] = False,
    mle: Annotated[bool, ForAnswer("--mle", help="Find the selective MLE.")] = False,
    seed: Annotated[int, ForWork(help="Fixes every random draw.")] = 0,
    jobs: Annotated[int, ForWork(help="Cores to use; -1 is all.")] = -1,
    track: Annotated[bool, ForWork("--track", help="Log an MLflow run in --out.")] = False,
    method: Annotated[str, ForWork(help="auto, direct, probes or flow.")] = "auto",
    scan: Annotated[str, ForWork(help="auto, fine or coarse.")] = "auto",
    tolerance: Annotated[float, ForWork(help=TOLERANCE_HELP)] = 0.02,
    max_probes: Annotated[int | None, ForWork(help=MAX_PROBES_HELP)] = None,
    sampler: Annotated[str, ForWork(help="auto, rejection or chains.")] = "auto",
    recipe: Annotated[str, ForWork(help="auto, default, light or paper.")] = "auto",
) -> None:
    """Select terms from a table, and infer their coefficients."""
    # This must come first, while the only local names are the parameters.
    arguments = {name: value for name, value in locals().items() if value is not None}
    from flowcarve.api.arguments import read_arguments

    table, specification, keywords = read_arguments(**arguments)
    # These imports are slow and large, so a file that is refused never waits for them.
    from flowcarve.api import functions
    from flowcarve.api.files import find_selector
    from flowcarve.cli.hypotheses import HypothesisFlags
    from flowcarve.cli.outputs import OutputFolder

    # Take out the flags that the command handles itself. The rest are for `functions.infer`.
    flag_names = [field.name for field in fields(HypothesisFlags) if field.name in keywords]
    flags = HypothesisFlags(**{name: keywords.pop(name) for name in flag_names})
    inputs = [file, predict, reference]
    folder = OutputFolder.checked(keywords.pop("out"), flags.answers(out), flags.export, inputs)
    keywords["track"] = out if track else None
    selector = find_selector(keywords.pop("select"))
    result = functions.infer(table, specification, selector, **keywords)
    _print_and_write(result, folder, flags)


@app.command(cls=OnceEach)
def estimates(
    file: Annotated[Path, Argument(help="A table with a row for each independent estimate.")],
    estimate: Annotated[str, Option(help="The estimates' column.")],
    error: Annotated[str, Option(help="The column of their standard errors.")],
    select: Annotated[str, Option(help='"top(k=5)", "significant(0.05)", or module:function.')],
    name: Annotated[Text, Option(help="The column of their names.")] = None,
    out: Annotated[Path, Option(help=OUT_HELP)] = Path("flowcarve-out"),
    freedom: Annotated[float | None, Option(help="The errors' degrees of freedom.")] = None,
    level: Annotated[float, Option(help="The intervals' coverage.")] = 0.95,
    randomize: Annotated[float, Option(help="Select with noise of this share of variance.")] = 0.0,
    hybrid: Annotated[bool | None, Option(help=HYBRID_HELP)] = None,
    seed: Annotated[int, Option(help="Fixes that noise.")] = 0,
    scan: Annotated[str, Option(help="auto, fine or coarse.")] = "auto",
    drop_missing: Annotated[bool, Option("--drop-missing", help="Drop incomplete rows.")] = False,
    missing_values: Annotated[Names, Option(help=MISSING_HELP)] = None,
    real_values: Annotated[Names, Option(help=REAL_HELP)] = None,
    export: Annotated[list[Path] | None, Option(help=EXPORT_HELP)] = None,
    jobs: Annotated[int, Option(help="Cores to use; -1 is all.")] = -1,
    track: Annotated[bool, Option("--track", help="Log an MLflow run in --out.")] = False,
) -> None:
    """Select among estimates from another program, and bound those that are selected."""
    from flowcarve.api.arguments import values_by_column
    from flowcarve.data.files.estimates_file import read_estimates

    missing = values_by_column(missing_values)
    real = values_by_column(real_values)
    values, variances, notes = read_estimates(
        file, estimate, error, name, drop_missing, missing, real
    )
    # These imports are slow and large, so a file that is refused never waits for them.
    from flowcarve.api import functions
    from flowcarve.api.files import find_selector
    from flowcarve.cli.hypotheses import HypothesisFlags
    from flowcarve.cli.outputs import OutputFolder

    flags = HypothesisFlags(export=export or ())
    folder = OutputFolder.checked(out, [], flags.export, [file])
    result = functions.infer_estimates(
        values,
        variances,
        find_selector(select) if ":" in select else select,
        freedom=freedom,
        real_values="all",  # `read_estimates` has checked them, and could name their lines
        level=level,
        randomize=randomize,
        hybrid=hybrid,
        seed=seed,
        scan=scan,
        jobs=jobs,
        track=out if track else None,
    )
    result = replace(result, _findings=result._findings.with_notes(*notes))
    _print_and_write(result, folder, flags)


@app.command(cls=OnceEach)
def markers(
    file: Annotated[Path, Argument(help="Raw counts: h5ad, or Cell Ranger's h5 file or folder.")],
    out: Annotated[Path, Option(help="The folder for the outputs.")] = Path("flowcarve-out"),
    resolution: Annotated[float, Option(help="A higher one gives more clusters.")] = 1.0,
    batch: Annotated[Text, Option(help="The column of the cells' batches.")] = None,
    compare_to: Annotated[Text, Option(help="A column of earlier labels of the cells.")] = None,
    layer: Annotated[Text, Option(help="The layer of an h5ad file that holds the counts.")] = None,
    genes_in: Annotated[Text, Option(help="For a text table: rows or columns.")] = None,
    group: Annotated[Names, Option(help="Test only this cluster. May be repeated.")] = None,
    reference: Annotated[str, Option(help="The cluster that each is compared with.")] = "rest",
    level: Annotated[float, Option(help="The intervals' coverage.")] = 0.95,
    seed: Annotated[int, Option(help="Fixes the split and the clustering.")] = 0,
    track: Annotated[bool, Option("--track", help="Log an MLflow run in --out.")] = False,
) -> None:
    """Cluster single cells, and find each cluster's marker genes by count splitting."""
    from flowcarve.api.markers import infer_markers
    from flowcarve.cli.outputs import OutputFolder
    from flowcarve.data.table import find_name
    from flowcarve.paper.cells.counts import read_cells
    from flowcarve.paper.cells.marker_files import CELLS, FILES, write_cells, write_markers
    from flowcarve.result.markers import Markers

    folder = OutputFolder.checked(out, [], [], [file], (*FILES, CELLS))
    cells = read_cells(file, genes_in)
    if layer:
        cells.X = cells.layers[find_name(layer, cells.layers, "layer")]
    infer_markers(
        cells,
        resolution=resolution,
        batch=batch,
        compare_to=compare_to,
        groups=group or "all",
        reference=reference,
        level=level,
        seed=seed,
        track=out if track else None,
    )
    with _printing_last(), folder.replacing_last_run():
        print(Markers(cells).summary())
        write_cells(cells, out / CELLS)
        write_markers(cells, out)
    print(f"\nWrote {out / 'genes.csv'}, {out / 'report.html'} and the figures beside them.")


@contextmanager
def _printing_last() -> Iterator[None]:
    """Hold back what is printed, so that a pipe that is closed early cannot cost any file."""
    text = io.StringIO()
    try:
        with redirect_stdout(text):
            yield
    finally:
        print(text.getvalue(), end="")


def _print_and_write(result: "Result", folder: "OutputFolder", flags: "HypothesisFlags") -> None:
    """Print the summary and write every output. Then raise the errors of any failed answers."""
    from flowcarve.api.files import write_outputs

    out = folder.path
    with _printing_last(), folder.replacing_last_run():
        print(result.summary())
        write_outputs(result, out)
        print(f"\nWrote {out / 'table.csv'}, {out / 'terms.csv'} and {out / 'report.html'}.")
        errors = flags.answer(result, out)
    if errors:
        raise FlowcarveError(" ".join(errors))


@app.command(cls=OnceEach, context_settings=PASS_ON)
def reproduce(
    context: typer.Context,
    paper: Annotated[bool, Option("--paper", help="Full size, with the paper's data.")] = False,
    configfile: Annotated[list[Path] | None, Option(help="Your own keys; may be repeated.")] = None,
    cores: Annotated[str, Option(help="Cores to use.")] = "all",
) -> None:
    """Run the paper's workflow into ./results. Other arguments go to Snakemake."""
    from flowcarve.paper.jobs.reproduce import run

    raise typer.Exit(run(paper, configfile or [], cores, context.args))


@app.command(cls=OnceEach)
def track(outdir: Annotated[Path, Argument(help="A run's folder.")]) -> None:
    """Send a run's waiting records to MLflow."""
    from flowcarve.tracking.uploader import deliver

    if not (outdir / "records").is_dir():
        raise FlowcarveError(f"{outdir} holds no run. Run the workflow first.")
    problem = deliver(outdir)
    if problem:
        raise FlowcarveError(problem)


@app.command(cls=OnceEach)
def ui(
    outdir: Annotated[Path, Argument(help="A run's folder.")] = Path("results/quick"),
    port: Annotated[int, Option(help="The local port.")] = 5000,
) -> None:
    """Serve MLflow's pages for a run."""
    from flowcarve.tracking.stores import QUIET, store, without_secrets

    uri, working_folder = store(outdir)
    try:
        track(outdir)
    except FlowcarveError as error:
        if not (outdir / "records").is_dir():
            raise
        print(f"flowcarve: {error}", file=sys.stderr)  # the other runs can still be shown
    if uri.startswith("http"):
        print(f"Runs are tracked at {without_secrets(uri, uri)}.")
        return
    print(f"Open http://127.0.0.1:{port}/{TRAINING_VIEW} (Ctrl-C stops it).", flush=True)
    command = [sys.executable, "-m", "mlflow", "server", "--port", str(port), "--workers", "1"]
    # Any user of the machine can read a command line, and a URI may hold a password.
    environment = QUIET | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"} | dict(os.environ)
    environment["MLFLOW_BACKEND_STORE_URI"] = uri
    output: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "errors": "replace"}
    with subprocess.Popen(command, cwd=working_folder, env=environment, **output) as server:
        for line in server.stdout or ():
            print(without_secrets(line, uri), end="", file=sys.stderr)
    raise typer.Exit(server.returncode)


def spread_lists(arguments: list[str]) -> list[str]:
    """Return the arguments with `--keep a b` spelt as `--keep a --keep b`, and so for all `LISTS`.

    A list ends at the next flag, or at the name of an existing file.
    """
    spread: list[str] = []
    for argument in arguments:
        is_in_list = len(spread) > 1 and spread[-2] in LISTS
        if is_in_list and not argument.startswith("--") and not Path(argument).is_file():
            spread.append(spread[-2])
        spread.append(argument)
    return spread


def main() -> None:
    """Run the command. An error that the user can mend is printed without a traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the terminal cannot show is no error
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(spread_lists(sys.argv[1:]), prog_name="flowcarve")
    except (FlowcarveError, OSError) as error:
        sys.exit(f"flowcarve: {error}")
    except MemoryError:
        sys.exit("flowcarve: There is not enough memory. Use fewer rows or columns.")

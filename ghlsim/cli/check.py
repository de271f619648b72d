"""`ghlsim check FILE FORMULA`: from its arguments to its output."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from ghlsim.cli.parsing import Parser
from ghlsim.errors import GhlsimError, number_between, one_of
from ghlsim.gof.methods import TESTS
from ghlsim.gof.options import (
    CUTS,
    GROUPINGS,
    PARTS,
    ZEROS,
    checked_bootstrap,
    checked_groups,
    checked_resamples,
)
from ghlsim.support.process import import_for_good

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_LONGEST_RUN = 10_000  # of row numbers


def _row_numbers(text: str) -> tuple[int, ...]:
    numbers: list[int] = []
    for piece in text.split(","):
        ends = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", piece)
        run = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not 0 < len(run) <= _LONGEST_RUN:
            raise argparse.ArgumentTypeError("expected row numbers, such as 2,42 or 15-20")
        numbers += run
    return tuple(numbers)


def _add_model_flags(parser: Parser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--family",
        required=True,
        help=(
            "gaussian, binomial, poisson, gamma, inverse_gaussian, negative_binomial, tweedie, "
            "quasipoisson or quasibinomial"
        ),
    )
    add("--link", help="such as log, sqrt or probit (default: as in statsmodels)")
    add("--exposure", metavar="COLUMN", help="its logarithm is an offset")
    add("--offset", metavar="COLUMN", help='a column, or an expression such as "log(area)"')
    add("--trials", metavar="COLUMN", help="the response counts successes out of these")
    add("--freq-weights", metavar="COLUMN", help="how many identical observations a row stands for")
    add("--var-weights", metavar="COLUMN", help="a row's variance is divided by these")
    add(
        "--alpha",
        type=float,
        help="the negative binomial's, in variance = mean + alpha mean^2 (default: estimated)",
    )
    add(
        "--var-power",
        type=float,
        metavar="POWER",
        help="the Tweedie family's, in variance = dispersion mean^POWER (default: 1.5)",
    )
    add("--dispersion", help="a known value, or 'estimated' for a quasi-likelihood fit")
    add("--zeros", choices=ZEROS, help="a count model with extra zeros, a hurdle, or no zeros")
    add(
        "--zero-formula",
        metavar="TERMS",
        help="of its zero part (default: an intercept if inflated, and the formula's for a hurdle)",
    )
    add("--event", metavar="LEVEL", help="the level of a binary response that counts as 1")
    add("--where", metavar="CONDITION", help='keep only these rows, such as "age >= 18"')
    add("--clusters", metavar="COLUMN", help="rows with one label may be dependent; tests the mean")
    add(
        "--robust",
        action="store_true",
        help="test the mean alone, as for sampling weights or an unknown variance",
    )


def _add_prediction_flags(parser: Parser) -> None:
    add = parser.add_argument_group("predictions, in place of a formula").add_argument
    add("--observed", metavar="COLUMN", help="the outcomes")
    add("--predicted", metavar="COLUMN", help="their predicted means or probabilities")
    add(
        "--held-out",
        action=argparse.BooleanOptionalAction,
        help="whether the model was fitted to other rows than these",
    )


def _add_test_flags(parser: Parser) -> None:
    add = parser.add_argument_group("tests").add_argument
    add("--tests", help=f"some of {', '.join(TESTS)} (default: a diagnosis, and the first five)")
    add("--level", type=float, help="at which the diagnosis rejects the model (default: 0.05)")
    add(
        "--parts",
        choices=list(PARTS),
        help="of the combined test; basic omits shape, spread and rows (default: all in a "
        "diagnosis, and basic with --tests)",
    )
    add("--no-remedies", action="store_true", help="do not search for a better model")
    add("--groups", type=int, default=10, help="default: 10")
    add("--grouping", choices=GROUPINGS, default="variance")
    add(
        "--cuts",
        choices=list(CUTS),
        default="size",
        help="the classic test's groups, as another program has them",
    )
    add("--resamples", type=int, default=999, help="Su-Wei's null draws (default: 999)")
    add(
        "--bootstrap",
        type=int,
        metavar="N",
        help="draws from the fit; 0 for none (default: 999 where that takes a few seconds)",
    )
    add("--seed", type=int, default=0, help="of all draws (default: 0)")


def _add_output_flags(parser: Parser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of text")
    add("--plot", type=Path, metavar="FILE", help="draw the misfit, as .png, .pdf or .svg")


def _add_reading_flags(parser: Parser) -> None:
    add = parser.add_argument_group("reading the file, where it is ambiguous").add_argument
    add("--encoding", help="such as cp1250")
    add("--delimiter", help="one character, 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year, in 7/1/2024")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="another mark of a missing value; repeatable",
    )
    add(
        "--not-missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="a usual mark, such as NA, that is a real level",
    )
    add("--header-row", type=int, metavar="ROW", help="counted from 1")
    add("--skip-footer", type=int, metavar="ROWS")
    add(
        "--skip-rows",
        type=_row_numbers,
        default=(),
        metavar="ROWS",
        help="their numbers, such as 2,42 or 15-20",
    )
    add(
        "--keep-rows",
        type=_row_numbers,
        default=(),
        metavar="ROWS",
        help="rows that look like totals, but are data",
    )
    add("--sheet", help="the name of a workbook's sheet")


def _parser() -> Parser:
    parser = Parser(
        "check",
        "Fit a generalized linear model to a data file, and diagnose it.",
        'ghlsim check examples/engel.csv "foodexp ~ log(income)" --family gamma --link log',
    )
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV, Excel, Parquet, Feather, Stata, SPSS or SAS; - is standard input",
    )
    parser.add_argument(
        "formula", nargs="?", metavar="FORMULA", help='such as "y ~ x + I(x**2) + C(site)"'
    )
    _add_model_flags(parser)
    _add_prediction_flags(parser)
    _add_test_flags(parser)
    _add_output_flags(parser)
    _add_reading_flags(parser)
    return parser


def _require_one_model(options: argparse.Namespace) -> None:
    if options.formula is not None:
        if any(
            flag is not None for flag in (options.observed, options.predicted, options.held_out)
        ):
            raise GhlsimError("give a formula, or --observed and --predicted; not both.")
    elif options.observed is None or options.predicted is None:
        raise GhlsimError('give a formula, such as "y ~ x", or both --observed and --predicted.')
    elif options.held_out is None:
        raise GhlsimError(
            "say whether the model saw these rows: --held-out if it was fitted to others, or "
            "--no-held-out if it was fitted to these."
        )
    elif options.offset or options.exposure:
        raise GhlsimError(
            "predictions already include any offset or exposure. Leave that flag out."
        )


def _parse(arguments: list[str]) -> argparse.Namespace:
    if any(argument.partition("=")[0] == "--weights" for argument in arguments):
        raise GhlsimError(
            "say which weights: --freq-weights if a row stands for several identical "
            "observations, or --var-weights if it is more precise than others, as an average is. "
            "Give sampling weights as --freq-weights, with --robust."
        )
    options = _parser().parse(arguments)
    _require_one_model(options)
    if options.level is None:
        options.level = 0.05
    elif options.tests is not None:
        raise GhlsimError(
            "--level is for the diagnosis, and --tests gives only p-values. Leave one of them out."
        )
    number_between("--level, such as 0.05,", options.level, 0, 1)
    if options.parts is None:
        options.parts = "all" if options.tests is None else "basic"
    checked_groups(options.groups)
    checked_resamples(options.resamples)
    if options.bootstrap is None:
        options.bootstrap = "auto"
    else:
        checked_bootstrap(options.bootstrap)
    if options.seed < 0 or (options.skip_footer or 0) < 0:
        raise GhlsimError("--seed and --skip-footer must be 0 or more.")
    if options.tests is not None:
        names = re.split(r"[,\s]+", options.tests.strip("[] "))
        options.tests = [one_of("test", name, TESTS) for name in names]
    if options.dispersion not in (None, "estimated"):
        is_number = re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", options.dispersion)
        value = float(options.dispersion) if is_number else options.dispersion
        options.dispersion = number_between("--dispersion, unless 'estimated',", value, 0)
    options.missing = tuple(options.missing)
    options.not_missing = tuple(options.not_missing)
    if options.plot and options.plot.suffix.lower() not in _PLOT_FORMATS:
        raise GhlsimError(f"the file for --plot must end in {' or '.join(_PLOT_FORMATS)}.")
    return options


def _given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Pick those of the named options that the user gave."""
    values = {name: getattr(options, name) for name in names}
    return {name: value for name, value in values.items() if value is not None}


def main(arguments: list[str]) -> None:
    options = _parse(arguments)

    # These take seconds to import, which a mistyped command should not wait for.
    import_for_good("ghlsim.cli.check_output")
    from ghlsim.cli.check_output import show
    from ghlsim.cli.check_remedies import command_for
    from ghlsim.data.frame.model_frame import check_file
    from ghlsim.data.frame.model_spec import ModelSpec
    from ghlsim.data.frame.response import EXTRAS
    from ghlsim.data.read.sheet import ReadOptions
    from ghlsim.glm.families import PARAMETERS
    from ghlsim.gof.explain.assessing import chosen_tests

    spec = ModelSpec(
        **_given(options, ["formula", "family", "link", "dispersion", "where", "event"]),
        **_given(options, ["observed", "predicted", "held_out", "clusters", "robust"]),
        **_given(options, ["zeros", "zero_formula"]),
        is_searched=options.tests is None and not options.no_remedies,
        parameters=_given(options, PARAMETERS),
        extras=_given(options, EXTRAS),
        read=ReadOptions(**_given(options, [option.name for option in fields(ReadOptions)])),
    )
    tests = chosen_tests(
        options.tests,
        grouping=options.grouping,
        cuts=options.cuts,
        n_resamples=options.resamples,
        parts=options.parts,
    )
    parser = _parser()
    typed = {k: x for k, x in vars(parser.parse(arguments)).items() if x != parser.get_default(k)}
    checked = check_file(
        options.file,
        spec,
        tests,
        with_diagnosis=options.tests is None,
        level=options.level,
        groups=options.groups,
        grouping=options.grouping,
        parts=options.parts,
        bootstrap=options.bootstrap,
        seed=options.seed,
        write_call=partial(command_for, typed),
    )
    show(checked, as_json=options.json, plot=options.plot)

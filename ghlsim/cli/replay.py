"""`ghlsim replay RUN`: one replicate's data and test results."""

import logging
from pathlib import Path

from ghlsim.cli.parsing import Parser
from ghlsim.errors import GhlsimError
from ghlsim.support.files import write_file
from ghlsim.support.text import file_name, printable


def main(arguments: list[str]) -> None:
    parser = Parser(
        "replay",
        "Generate one replicate again, save its data and show its test results.\n"
        "If the study has Python functions of its own, their stored code is run.",
        "ghlsim replay results/power_link --scenario sqrt --n 100 --replicate 17",
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--setting", help="needed if several of the run's settings have the scenario"
    )
    parser.add_argument("--scenario", help="its label, such as J=4")
    parser.add_argument("--n", type=int, help="the sample size")
    parser.add_argument("--replicate", type=int, required=True, help="its index, from 0")
    parser.add_argument(
        "--output", type=Path, help="the CSV file to write (default: in RUN/replays)"
    )
    options = parser.parse(arguments)

    from ghlsim.cli.console import print_table  # these are slow to import
    from ghlsim.report.tables.formats import Entry, Table, count, csv_text, number
    from ghlsim.storage.manifest import open_run
    from ghlsim.storage.publish import OwnFiles
    from ghlsim.study.run.replaying import replay

    users_warnings = logging.getLogger("ghlsim.warnings")
    users_warnings.setLevel(logging.DEBUG)
    try:
        run = open_run(options.run)
        found = replay(run, options.setting, options.scenario, options.n, options.replicate)
    finally:
        users_warnings.setLevel(logging.NOTSET)
    rows = [
        [
            Entry(r.test),
            count(r.groups),
            number(r.statistic, ".6g"),
            count(r.df),
            number(r.pvalue, ".6g"),
            Entry(r.status),
        ]
        for r in found.results.itertuples()
    ]
    header = ["Test", "G", "Statistic", "df", "p-value", "Status"]
    print(printable(f"{found.cell}, replicate {options.replicate}"))
    if rows:
        print_table(Table("", "", header, rows))
    rows = [
        [
            *(Entry(r.estimand), Entry(r.fit), count(r.groups)),
            *(number(x, ".6g") for x in (r.estimate, r.se, r.ci_low, r.ci_high, r.truth)),
            Entry(r.status),
        ]
        for r in found.estimates.itertuples()
    ]
    if rows:
        header = ["Estimand", "Fit", "G", "Estimate", "SE", "From", "To", "Truth", "Status"]
        print_table(Table("", "", header, rows))
    if found.data is not None:
        scenario = found.cell.scenario
        name = file_name(f"{found.cell.setting}-{found.cell.info.label}")
        path = options.run / "replays" / f"{name}-n={scenario.n}-{options.replicate}.csv"
        data = found.data.rename(columns=csv_text)
        text = data.to_csv(index=False, float_format="%.17g", lineterminator="\n")
        if options.output:
            write_file(options.output, text)
        else:
            OwnFiles(path.parent, options.run).write({path.name: text.encode()})
        print(f"Data: {options.output or path}")
    if found.corrected:
        print("These results differ from the stored ones, as ghlsim has been corrected since:")
        for sentence in found.corrected:
            print(f"  {sentence}")
        print("See docs/corrections.md. Run the study again for the corrected rates.")
        return
    if found.matches is False:
        raise GhlsimError(
            "these results differ from the stored ones. Use the package versions in the run's "
            "manifest, and draw random numbers in your own functions from the rng they are given. "
            "For a run of an earlier release, see docs/corrections.md."
        )
    if found.matches:
        print("These results equal the stored ones.")
    else:
        print("The run has no replicates.parquet to compare them with.")

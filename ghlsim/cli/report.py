"""`ghlsim report RUN`: rebuild tables, figures and the page from stored Parquet."""

from pathlib import Path

from ghlsim.cli.parsing import Parser


def main(arguments: list[str]) -> None:
    parser = Parser(
        "report",
        "Rebuild a run's tables, figures and HTML page. Nothing is simulated.",
        "ghlsim report results/power_link",
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--figures",
        choices=["overview", "rates", "means", "pvalues", "estimates"],
        help="redraw these figures only",
    )
    options = parser.parse(arguments)

    from ghlsim.cli.console import print_locations
    from ghlsim.report.build import build_report, write_figures
    from ghlsim.storage.folder import locked
    from ghlsim.storage.manifest import open_run, read_manifest

    read_manifest(options.run)  # before locking, which would create the folder
    with locked(options.run):
        run = open_run(options.run)
        if options.figures:
            drawn = [
                run.figure_folder / f"{picture.name}.png"
                for picture, _ in write_figures(run, options.figures)
            ]
            print("\n".join(map(str, drawn)) or "This run has no such figures.")
        else:
            build_report(run)
            print_locations(run)

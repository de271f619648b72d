"""`ghlsim rerun RUN`: compute a study again from its folder, and compare."""

import logging
from pathlib import Path

from ghlsim.cli.parsing import Parser
from ghlsim.errors import GhlsimError, whole_number


def main(arguments: list[str]) -> None:
    parser = Parser(
        "rerun",
        "Compute a study again from its folder alone, and say whether the results agree.\n"
        "This runs the code in the folder, so only rerun what you trust.",
        "ghlsim rerun results/power_link --output-dir check --replicates 100",
    )
    parser.add_argument("run", type=Path, metavar="RUN", help="the run's folder")
    parser.add_argument(
        "--output-dir", type=Path, default=Path(), metavar="DIR", help="where the new run goes"
    )
    parser.add_argument(
        "--replicates", type=int, metavar="N", help="check only the first N of each cell"
    )
    parser.add_argument(
        "--data", type=Path, metavar="PATH", help="the data file of a setting with cases"
    )
    parser.add_argument("--n-jobs", type=int, default=-1, metavar="N", help="the number of workers")
    options = parser.parse(arguments)
    if options.replicates is not None:
        whole_number("--replicates", options.replicates, 1, 10**9)

    from ghlsim.cli.console import print_locations, say  # these are slow to import
    from ghlsim.rerun import DIFFERENT, WITHIN_ERROR, rerun
    from ghlsim.storage.manifest import open_run

    old = open_run(options.run)
    for item in old.manifest.get("not_kept", []):
        logging.getLogger("ghlsim").warning(f"The folder lacks {item}.")
    new, (verdict, evidence) = rerun(
        old, options.output_dir, options.replicates, options.data, options.n_jobs
    )

    then, now = old.manifest["versions"], new.manifest["versions"]
    changes = [
        f"{name} {x} then, {now.get(name)} now" for name, x in then.items() if x != now.get(name)
    ]
    say("", f"The results are {verdict}. {' '.join(evidence)}")
    say("", f"Versions that differ: {'; '.join(changes) or 'none'}.")
    if old.application is not None and new.application is None:
        say("", "The results for the data file were not checked. For those, add --data.")
    if verdict == WITHIN_ERROR and not changes:
        say(
            "",
            "With the same versions they should be equal. Look for an input that was not kept, or "
            "for random numbers that do not come from a function's rng.",
        )
    print_locations(new)
    if verdict == DIFFERENT:
        raise GhlsimError(f"the rerun does not agree with {options.run}.")

"""`ghlsim +setting=NAME`: run a study."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

from ghlsim.cli.compose import compose_jobs
from ghlsim.cli.parsing import Parser
from ghlsim.errors import plural
from ghlsim.support.process import import_for_good

if TYPE_CHECKING:
    from ghlsim.study.model.settings import Study


def _run(studies: list["Study"]) -> None:
    from ghlsim.cli.console import print_locations, print_table, say
    from ghlsim.report.agreement import agreement
    from ghlsim.report.tables.result_tables import application_table
    from ghlsim.report.tables.summary_tables import screen_tables
    from ghlsim.report.tables.views import setting_views
    from ghlsim.study.run.preflight import check_study
    from ghlsim.workflow import execute, execute_shard

    for study in studies[1:]:  # a mistake in the last job must not wait for the first
        check_study(study)
    for study in studies:
        if study.shard is not None:
            say("", execute_shard(study, progress=True))
            continue
        start = time.monotonic()
        run, work = execute(study, progress=True)
        for view in setting_views(run):
            for table in screen_tables(view):
                print_table(table)
        if run.manifest["application"]:
            print_table(application_table(run))
        for headline in agreement(run).headlines:
            say("", headline)
        if study.settings:
            seconds = time.monotonic() - start
            print(f"Simulated {plural(work.replicates, 'new replicate')}; {seconds:.1f} s in all.")
            if work.reuse_sentence:
                say("", work.reuse_sentence)
        print_locations(run)


def main(arguments: list[str]) -> None:
    parser = Parser("", "Run a study.")
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=Path)
    parser.add_argument("-c", "--cfg", choices=["job", "all"])
    parser.add_argument("--resolve", action="store_true")  # as in Hydra; here it is always so
    parser.add_argument("--dry-run", action="store_true")
    options = parser.parse(arguments)
    config_dir = options.config_dir
    jobs = compose_jobs(options.overrides, config_dir, options.multirun)

    # These take seconds to import, which a mistyped command should not wait for.
    import_for_good("ghlsim.workflow")
    from ghlsim.cli.plan import print_configuration, print_plan
    from ghlsim.study.spec.config import resolve_study

    studies = [
        resolve_study(job.file, job.overrides, config_dir=config_dir, tags=job.tags) for job in jobs
    ]
    if options.cfg is not None:
        for k, study in enumerate(studies):
            if k:
                print("---")
            print_configuration(study, in_full=options.cfg == "all")
    elif options.dry_run:
        for study in studies:
            print_plan(study)
    else:
        _run(studies)

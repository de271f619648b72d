"""`ghlsim +setting=NAME`: run a study."""

import json
import time
from pathlib import Path

import yaml

from ghlsim.cli.compose import Job, compose_jobs
from ghlsim.cli.parsing import Parser
from ghlsim.errors import plural
from ghlsim.support.process import import_for_good


def _run(jobs: list[Job], config_dir: Path | None, show_only: bool) -> None:
    # These take seconds to import, which a mistyped command should not wait for.
    import_for_good("ghlsim.workflow")
    from ghlsim.cli.console import print_locations, print_table, say
    from ghlsim.report.agreement import agreement
    from ghlsim.report.tables.result_tables import application_table, main_tables
    from ghlsim.report.tables.views import setting_views
    from ghlsim.study.run.preflight import check_study
    from ghlsim.study.spec.config import resolve_study
    from ghlsim.workflow import execute

    studies = [
        resolve_study(job.file, job.overrides, config_dir=config_dir, tags=job.tags) for job in jobs
    ]
    if show_only:
        # JSON turns tuples into lists, and repeats what YAML would write as an alias.
        plain = json.loads(json.dumps([study.resolved() for study in studies]))
        text = yaml.safe_dump_all(
            plain, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        print(text, end="")
        return
    for study in studies[1:]:  # a mistake in the last job must not wait for the first
        check_study(study)
    for study in studies:
        start = time.monotonic()
        run, work = execute(study, progress=True)
        for view in setting_views(run):
            for table in main_tables(view):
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
    parser.add_argument("-c", "--cfg", choices=["job"])
    options = parser.parse(arguments)
    jobs = compose_jobs(options.overrides, options.config_dir, options.multirun)
    _run(jobs, options.config_dir, show_only=options.cfg is not None)

"""A whole run: simulate, store, report."""

import errno
import hashlib
import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, overload

import pandas as pd

from ghlsim.errors import CARRY_ON, GhlsimError, abridged, plural
from ghlsim.finished import Run, load_run
from ghlsim.gof.definition import kernels_of
from ghlsim.kernels.ahead import compiling_ahead
from ghlsim.kernels.jit import Kernel
from ghlsim.report.paper.record import paper_settings, record
from ghlsim.storage.chunks import ChunkStore
from ghlsim.storage.folder import run_folder
from ghlsim.storage.manifest import ALL_TABLES, new_manifest, read_manifest, write_manifest
from ghlsim.storage.publish import OwnFiles
from ghlsim.study.model.identities import COMPUTATION_VERSION, ROUNDS_OF_CORRECTIONS
from ghlsim.study.model.settings import Execution, Setting, Study
from ghlsim.study.plugins.time_limit import end_idle_child, watching_calls
from ghlsim.study.run.cases import run_application
from ghlsim.study.run.earlier_runs import has_grown_from, mended_tests
from ghlsim.study.run.preflight import check_study
from ghlsim.study.run.reuse import Reuse
from ghlsim.study.run.runner import Runner
from ghlsim.study.run.shards import described, lacks_results, notes_on_shards, shard_name
from ghlsim.study.run.source_folder import SOURCE, SourceFolder
from ghlsim.study.run.workers import workers
from ghlsim.study.solve.search import MOST_REPLICATES
from ghlsim.study.solve.solver import solve
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting
from ghlsim.study.summaries.doubts import (
    decisions_for_pvalues,
    doubtful_estimates,
    unsteady_inputs,
    unused_parameters,
)
from ghlsim.study.summaries.rates import block_tables
from ghlsim.study.summaries.stored_cells import StoredCells, write_tables
from ghlsim.support.progress import Progress

log = logging.getLogger("ghlsim")


class Work(NamedTuple):
    """What a run computed, and what it found stored. A result is one test of one replicate."""

    replicates: int  # those that were simulated
    results: int  # that the run has in all
    reused: int
    other_runs: list[Path]  # from which some were copied

    @property
    def reuse_sentence(self) -> str:
        if not self.reused:
            return ""
        sentence = f"Reused {self.reused:,} of its {plural(self.results, 'test result')}"
        if self.other_runs:
            sentence += f", with those of {abridged(self.other_runs, most=3)}"
        return f"{sentence}."


def _manifest(study: Study) -> dict[str, Any]:
    resolved = study.resolved()
    if study.application is not None:
        data_file = None
        if study.data is not None:
            digest = hashlib.sha256(study.data.read_bytes()).hexdigest()
            data_file = {"file": study.data.name, "sha256": digest}
        resolved["application"]["data"] = data_file
    for setting, entry in zip(study.settings, resolved["settings"], strict=True):
        entry["warnings"] = unused_parameters(setting)
        for sentence in entry["warnings"]:
            log.warning(f"{setting.name}: {sentence}")
    resolved["contents"] = study.contents
    return new_manifest(COMPUTATION_VERSION, ROUNDS_OF_CORRECTIONS, study.design, resolved)


def _fitted_models(setting: Setting, store: ChunkStore) -> list[dict[str, Any]]:
    """List each scenario's model columns for the manifest, with the sizes at which it has them."""
    sizes: dict[tuple[str, tuple[str, ...]], list[int]] = {}
    for cell in setting.cells:
        columns = tuple(store.model_columns(cell.data_key))
        if columns:
            sizes.setdefault((cell.info.label, columns), []).append(cell.scenario.n)
    return [
        {
            "scenario": label,
            "n": sorted(set(own_sizes), key=own_sizes.index),
            "columns": list(columns),
        }
        for (label, columns), own_sizes in sizes.items()
    ]


def _clear_unrecorded_report(folder: Path) -> None:
    if (folder / ALL_TABLES).exists() and ALL_TABLES not in OwnFiles(folder, folder):
        from ghlsim.report.build import set_aside_unrecorded_report  # matplotlib is slow to import

        with suppress(GhlsimError):  # its tables are about to be mended
            set_aside_unrecorded_report(load_run(folder))


def _publish(
    manifest: dict[str, Any],
    stored: StoredCells,
    store: ChunkStore,
    tables: dict[str, pd.DataFrame],
) -> Run:
    """Write a simulated study's designs, functions and summaries, with any further `tables`."""
    study = stored.study
    folder = store.run_folder
    designs = {}
    for setting, entry in zip(study.settings, manifest["settings"], strict=True):
        entry |= setting.described(study.output_dir)  # a search has replaced its cells
        entry["models"] = _fitted_models(setting, store)
        doubts = decisions_for_pvalues(setting, stored) + doubtful_estimates(setting, stored)
        for sentence in doubts + unsteady_inputs(setting, store):
            log.warning(f"{setting.name}: {sentence}")
            entry["warnings"].append(sentence)
        designs.update({table.digest: table for table in setting.designs.values()})
        for function in setting.code.values():
            function.save(folder)
    for table in designs.values():
        table.save(folder)

    of_the_paper = [entry["name"] for entry in paper_settings(manifest)]
    blocks = stored.blocks(of_the_paper, size=record()["replicates"])
    tables = tables | block_tables(blocks, study.alpha)
    source = SourceFolder.of(study, store, manifest["versions"])
    manifest["not_kept"] = source.not_kept
    write_tables(manifest, stored, tables, partial(_clear_unrecorded_report, folder))
    own_files = OwnFiles(folder / SOURCE, folder)
    files = {name.removeprefix(f"{SOURCE}/"): content for name, content in source.files.items()}
    own_files.keep_only(files)
    own_files.write(files)
    if source.not_kept:
        log.warning(f"For a rerun elsewhere, the run's folder lacks {abridged(source.not_kept)}.")
    return load_run(folder)


def _take_over_folder(study: Study, folder: Path, manifest: dict[str, Any]) -> None:
    earlier = read_manifest(folder)
    for name in mended_tests(study, earlier):
        log.warning(f"{name}, or something that it uses, has changed since the last run.")
    if earlier["format_version"] > 1 and not (folder / "rates.parquet").exists():
        write_manifest(folder, manifest)  # the unfinished run there is now this one


def _simulate(
    study: Study, runner: Runner, reuse: Reuse, tables: dict[str, pd.DataFrame]
) -> StoredCells:
    """Compute what is not stored. The answers of any searches are added to `tables`."""
    listed = [setting for setting in study.settings if setting.goal is None]
    if listed and reuse.runs and lacks_results(study, runner.store):
        for note in notes_on_shards(study, reuse.runs):
            log.warning(note)
    reuse.gather([cell for setting in listed for cell in setting.cells], study.max_replicates)
    counts = runner.run(listed)
    solved = {}
    for setting in study.settings:
        if setting.goal is not None:
            prepare = partial(reuse.gather, count=MOST_REPLICATES)
            solved[setting.name] = solve(setting, runner, prepare)
            counts |= solved[setting.name].counts
    if solved:
        tables["solutions"] = pd.concat([x.solutions for x in solved.values()], ignore_index=True)
        points = [x.points for x in solved.values()]
        tables["solution_points"] = pd.concat(points, ignore_index=True)
    settings = [solved[x.name].setting if x.name in solved else x for x in study.settings]
    return StoredCells(replace(study, settings=tuple(settings)), runner.store, counts)


def _execution(study: Study) -> Execution:
    if any(function.unpicklable for function in study.user_functions):
        return replace(study.execution, n_jobs=1, backend="local", scheduler=None)
    return study.execution


@contextmanager
def _explaining_disk_errors() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise GhlsimError(
                f"the disk or its quota is full. Free some space. {CARRY_ON}"
            ) from None
        if error.errno in (errno.EACCES, errno.EROFS, errno.ENOTDIR, errno.EEXIST):
            raise GhlsimError(
                f"cannot write {error.filename}: {error.strerror}. Choose another output_dir."
            ) from None
        raise


def _kernels_to_compile(study: Study) -> list[Kernel]:
    if study.execution.scheduler is not None:
        return []  # its workers may be on other machines, with caches of their own
    tests = [test for cell in study.cells for test in cell.tests.values()]
    return kernels_of(tests, in_study=True)


class _Workshop(NamedTuple):
    """A run's folder under its lock, with the workers that fill it."""

    manifest: dict[str, Any]
    reuse: Reuse
    runner: Runner


@contextmanager
def _workshop(
    study: Study, coefficients: dict[str, int], progress: bool, alone: bool
) -> Iterator[_Workshop]:
    manifest = _manifest(study)
    name = study.run_name
    if study.shard is not None:
        manifest["shard"] = described(study.shard)
        name = shard_name(name, study.shard)
    with ExitStack() as stack:
        stack.enter_context(_explaining_disk_errors())
        activity_folder = None
        if study.user_functions:
            watched = stack.enter_context(watching_calls([x.name for x in study.user_functions]))
            activity_folder = watched if study.execution.scheduler is None else None
        for function in study.user_functions:
            stack.callback(end_idle_child, function.load_id)
        run_tasks = stack.enter_context(workers(_execution(study), bool(study.user_functions)))
        usual_folder = study.output_dir / "results" / name
        data_keys = {cell.data_key for cell in study.cells}
        folder = stack.enter_context(
            run_folder(usual_folder, manifest, data_keys, partial(has_grown_from, study))
        )
        store = ChunkStore(folder, is_ours=True)
        reuse = Reuse(store, run_tasks, activity_folder, alone)
        _take_over_folder(study, folder, manifest)
        counter = Progress(visible=progress)
        runner = Runner(study, store, coefficients, run_tasks, counter, activity_folder)
        yield _Workshop(manifest, reuse, runner)


def execute(
    study: Study, *, progress: bool = False, report: bool = True, alone: bool = False
) -> tuple[Run, Work]:
    """Run a study, and say how much had to be computed. If `alone`, it reuses no other run."""
    with compiling_ahead(_kernels_to_compile(study)):
        coefficients = check_study(study)
        tables = {}
        if study.application is not None and study.data is not None:
            tables["application"] = run_application(study.application, study.data, study.seed)
        with _workshop(study, coefficients, progress, alone) as (manifest, reuse, runner):
            with runner.progress:
                stored = _simulate(study, runner, reuse, tables)
            run = _publish(manifest, stored, runner.store, tables)
            if report:
                from ghlsim.report.build import build_report  # matplotlib is slow to import

                build_report(run, runner.run_tasks)

    results = stored.count_results()
    reused = max(results - runner.computed_results, 0)
    return run, Work(runner.progress.done, results, reused, reuse.used_folders)


def execute_shard(study: Study, *, progress: bool = False) -> str:
    """Compute a study's shard, and say what was done. It looks at no other folder."""
    with (
        compiling_ahead(_kernels_to_compile(study)),
        _workshop(study, check_study(study), progress, alone=True) as (_, reuse, runner),
        runner.progress,
    ):
        reuse.gather(study.cells, study.replicates)
        runner.run_shard()
    return (
        f"Shard {study.shard} is in {runner.store.run_folder}, after "
        f"{plural(runner.progress.done, 'new replicate')}. To gather the shards, put their folders "
        "under one results/ and run the same command without shard."
    )


_GivenSetting = str | os.PathLike[str] | Mapping[str, Any]


@overload
def run_study(setting: _GivenSetting, *, shard: str, **options: Any) -> None: ...
@overload
def run_study(setting: _GivenSetting, *, shard: None = None, **options: Any) -> Run: ...
def run_study(
    setting: str | os.PathLike[str] | Mapping[str, Any],
    *,
    config_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    report: bool = True,
    **options: Any,
) -> Run | None:
    """Run a simulation study, or carry on with it.

    The run is stored under `results/` and `figures/`, and work that is stored there is reused.

    Parameters
    ----------
    setting : str, path or dict
        The name of a setting, the path of its YAML file, or its keys.
    config_dir : path, optional
        Also look for settings in this folder's `setting` folder.
    progress : bool
        Whether to show a progress bar.
    report : bool
        If False, only the Parquet tables are written.
    **options
        Those of the command line, such as `replicates`, `seed`, `n`, `tests`, `groups`, `alpha`,
        `n_jobs` and `output_dir`. A test or a setting's generator may be any callable, and `tests`
        may be a dict that names them.

    Returns
    -------
    Run
        Its tables, and where it is stored. With `shard`, there are none yet, and this is None.

    Examples
    --------
    >>> import ghlsim
    >>> run = ghlsim.run_study("power_link", n=500, tests="ghl", replicates=200, report=False)
    >>> run.rates[["scenario", "rate"]]
       scenario   rate
    0      sqrt  0.060
    1  identity  0.455
    """
    folder = None if config_dir is None else Path(config_dir)
    study = resolve_study(find_setting(setting, folder), options, config_dir=folder)
    if study.shard is not None:
        sentence = execute_shard(study, progress=progress)
        if progress:
            print(sentence)
        return None
    run, work = execute(study, progress=progress, report=report)
    if progress and work.reuse_sentence:
        print(work.reuse_sentence)
    return run

"""A whole run: simulate, store, report."""

import errno
import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from ghlsim.errors import CARRY_ON, GhlsimError
from ghlsim.gof.definition import kernels_of
from ghlsim.kernels.ahead import compiling_ahead
from ghlsim.kernels.jit import Kernel
from ghlsim.progress import Progress
from ghlsim.report.paper.record import paper_settings, record
from ghlsim.storage.chunks import ChunkStore
from ghlsim.storage.finished_run import Run, open_run
from ghlsim.storage.folder import locked, run_folder
from ghlsim.storage.manifest import new_manifest
from ghlsim.study.model.corrections import ROUNDS_OF_CORRECTIONS
from ghlsim.study.model.identities import COMPUTATION_VERSION
from ghlsim.study.model.settings import Setting, Study
from ghlsim.study.run.cases import run_application
from ghlsim.study.run.chunk_sizes import plan_chunks
from ghlsim.study.run.runner import Runner
from ghlsim.study.run.workers import workers
from ghlsim.study.spec.config import resolve_study
from ghlsim.study.spec.setting_files import find_setting
from ghlsim.study.summaries.rates import block_tables
from ghlsim.study.summaries.stored_cells import StoredCells
from ghlsim.study.summaries.writing import write_tables


def _manifest(study: Study) -> dict[str, Any]:
    resolved = study.resolved()
    if study.application is not None:
        data_file = None
        if study.data is not None:
            digest = hashlib.sha256(study.data.read_bytes()).hexdigest()
            data_file = {"file": study.data.name, "sha256": digest}
        resolved["application"]["data"] = data_file
    return new_manifest(COMPUTATION_VERSION, ROUNDS_OF_CORRECTIONS, study.design, resolved)


def _fitted_models(setting: Setting, store: ChunkStore, replicates: int) -> list[dict[str, Any]]:
    """List each scenario's model columns for the manifest, with the sizes at which it has them."""
    sizes: dict[tuple[str, tuple[str, ...]], list[int]] = {}
    for cell in setting.cells:
        columns = tuple(store.model_columns(cell.key, replicates))
        if columns:
            sizes.setdefault((cell.scenario.label, columns), []).append(cell.scenario.n)
    return [
        {"scenario": label, "n": own_sizes, "columns": list(columns)}
        for (label, columns), own_sizes in sizes.items()
    ]


def _publish(
    folder: Path,
    manifest: dict[str, Any],
    study: Study,
    counts: dict[str, int],
    tables: dict[str, pd.DataFrame],
) -> Run:
    """Write a simulated study's designs and summaries, with any further `tables`."""
    store = ChunkStore(folder)
    designs = {}
    for setting, entry in zip(study.settings, manifest["settings"], strict=True):
        entry["models"] = _fitted_models(setting, store, study.replicates)
        designs.update({table.digest: table for table in setting.designs.values()})
    for table in designs.values():
        table.save(folder)

    stored = StoredCells(study, store, counts)
    of_the_paper = [entry["name"] for entry in paper_settings(manifest)]
    blocks = stored.blocks(of_the_paper, size=record()["replicates"])
    write_tables(folder, manifest, stored, tables | block_tables(blocks, study.alpha))
    return open_run(folder)


def _copy_stored_work(study: Study, folder: Path, other_runs: Sequence[Path]) -> None:
    store = ChunkStore(folder)
    for other in set(other_runs) - {folder}:
        with locked(other):
            for cell in study.cells:
                store.adopt(ChunkStore(other), cell.key, study.max_replicates)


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


def execute(
    study: Study, *, progress: bool = False, report: bool = True, reuse: Sequence[Path] = ()
) -> tuple[Run, int]:
    """Run a study, and count the replicates that it simulated.

    It first copies what it can from the runs in `reuse`.
    """
    with ExitStack() as stack:
        stack.enter_context(compiling_ahead(_kernels_to_compile(study)))
        chunk_sizes = plan_chunks(study)
        tables = {}
        if study.application is not None and study.data is not None:
            tables["application"] = run_application(study.application, study.data, study.seed)
        manifest = _manifest(study)

        stack.enter_context(_explaining_disk_errors())
        run_tasks = stack.enter_context(workers(study.execution))
        usual_folder = study.output_dir / "results" / study.run_name
        keys = {cell.key for cell in study.cells}
        folder = stack.enter_context(run_folder(usual_folder, manifest, keys))
        _copy_stored_work(study, folder, reuse)
        with Progress(visible=progress) as counter:
            counts = Runner(study, ChunkStore(folder), chunk_sizes, run_tasks, counter).run()

        run = _publish(folder, manifest, study, counts, tables)
        if report:
            from ghlsim.report.build import build_report  # matplotlib is slow to import

            build_report(run, run_tasks)
    return run, counter.done


def run_study(
    setting: str | os.PathLike[str] | Mapping[str, Any],
    *,
    config_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
    report: bool = True,
    **options: Any,
) -> Run:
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
        `n_jobs` and `output_dir`.

    Returns
    -------
    Run
        Its tables, and where it is stored.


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
    run, _ = execute(study, progress=progress, report=report)
    return run

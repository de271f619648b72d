"""A whole run: simulate, store, report."""

import errno
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ghlsim.errors import CARRY_ON, GhlsimError
from ghlsim.progress import Progress
from ghlsim.report.paper.record import paper_settings, record
from ghlsim.storage.chunks import ChunkStore
from ghlsim.storage.finished_run import Run, open_run
from ghlsim.storage.folder import locked, run_folder
from ghlsim.storage.manifest import new_manifest
from ghlsim.storage.publish import publish
from ghlsim.study.model.cell import COMPUTATION_VERSION
from ghlsim.study.run.cases import run_application
from ghlsim.study.run.runner import Runner, plan_chunks
from ghlsim.study.run.workers import importing, workers
from ghlsim.study.spec.config import Study, resolve_study
from ghlsim.study.spec.setting_files import find_setting
from ghlsim.study.summaries.rates import block_tables
from ghlsim.study.summaries.stored_cells import Results


def _manifest(study: Study) -> dict[str, Any]:
    resolved = study.resolved()
    if study.application is not None:
        resolved["application"]["data"] = study.data and {
            "file": study.data.name,
            "sha256": hashlib.sha256(study.data.read_bytes()).hexdigest(),
        }
    return new_manifest(COMPUTATION_VERSION, study.design, resolved)


def _record_columns(study: Study, manifest: dict[str, Any], store: ChunkStore) -> None:
    for setting, entry in zip(study.settings, manifest["settings"], strict=True):
        models: dict[tuple[str, tuple[str, ...]], list[int]] = {}
        for cell in setting.cells:
            if columns := tuple(store.model_columns(cell.key, study.replicates)):
                models.setdefault((cell.scenario.label, columns), []).append(cell.scenario.n)
        entry["models"] = [
            {"scenario": label, "n": sizes, "columns": list(columns)}
            for (label, columns), sizes in models.items()
        ]


def _publish(
    folder: Path, manifest: dict[str, Any], results: Results, others: dict[str, Any]
) -> Run:
    study = results.study
    _record_columns(study, manifest, results.store)
    for table in {x.digest: x for s in study.settings for x in s.designs.values()}.values():
        table.save(folder)
    judged = [entry["name"] for entry in paper_settings(manifest)]
    blocks = block_tables(results.blocks(judged, record()["replicates"]), study.alpha)
    publish(folder, manifest, results.cells(), others | blocks)
    return open_run(folder)


def execute(
    study: Study, *, progress: bool = False, report: bool = True, reuse: Sequence[Path] = ()
) -> tuple[Run, int]:
    """Run a study, copying what it can from the runs in `reuse`. Also count what was simulated."""
    sizes = plan_chunks(study)
    others = {}
    if study.application is not None and study.data is not None:
        others["application"] = run_application(study.application, study.data, study.seed)
    manifest, usual = _manifest(study), study.output_dir / "results" / study.run_name
    keys = {cell.key for cell in study.cells}
    try:
        with workers(study.execution) as run_tasks, run_folder(usual, manifest, keys) as folder:
            store = ChunkStore(folder)
            for other in set(reuse) - {folder}:
                with locked(other):
                    for cell in study.cells:
                        store.adopt(ChunkStore(other), cell.key, study.max_replicates)
            with Progress(progress) as counter:
                results = Results(
                    study, store, Runner(study, store, sizes, run_tasks, counter).run()
                )
            # matplotlib is slow to import, so idle workers do that while the tables are written.
            idle = report and counter.done > 0 and study.execution.backend == "local"
            with importing("ghlsim.report.build", study.execution.n_jobs if idle else 1):
                run = _publish(folder, manifest, results, others)
                if report:
                    from ghlsim.report.build import build_report

                    build_report(run, run_tasks)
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

    References
    ----------
    "Writing a study", in ghlsim's manual.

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
    return execute(study, progress=progress, report=report)[0]

"""The sweep, sensitivity, fit and report jobs, and `run_job`, which every analysis runs in."""

import datetime
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from ensemble.api.options import Options
from ensemble.engines.choice import devices_for
from ensemble.execution.folder import OutputFolder, add_file, temporary_folder
from ensemble.execution.importing import import_in_background
from ensemble.execution.progress import doing
from ensemble.execution.runner import Placement, Runner
from ensemble.inputs.frames import TableSource, stored_reference
from ensemble.inputs.stored import STORE, in_memory, open_result
from ensemble.results.measurement import measures_of
from ensemble.results.provenance import library_versions
from ensemble.study.decisions import refuse_decisions
from ensemble.study.reading import Source, read_study
from ensemble.study.study import Study, fingerprint
from ensemble.sweep import monte_carlo

if TYPE_CHECKING:
    import xarray as xr

REPORT, SENSITIVITY_FOLDER = "report.html", "sensitivity"


def run_job(
    kind: str,
    study: Study,
    options: Options,
    work: object,
    write: Callable[[Runner, Path], "xr.DataTree"],
) -> "xr.DataTree":
    """Run an analysis in a staging folder, add its report and exports, and publish the folder.

    Args:
        kind: The name of the analysis, such as "sweep".
        work: Any other settings that affect the chunks. A stopped job is resumed only if their
            `repr` is the same.
        write: Runs the analysis on a runner, and writes the result in a folder.

    Returns:
        What `write` returns or, without an output folder, the whole result in memory.
    """
    if options.placement == Placement():
        devices_for(options.device)
    if options.netcdf or options.draws_as:
        from ensemble.results.exports import require_writers

        require_writers(options.netcdf, options.draws_as)
    compares = kind in ("sweep", "decide") and (len(study.scenarios) > 1 or study.decisions)
    if compares and study.data.get("fit") and not study.given:
        study.warnings.append(
            'These results come from the priors: the data under "fit" were not used. To use them, '
            'run "ensemble fit", and then add "draws_from: FOLDER", with the folder that it wrote.'
        )
    steps = study.model.steps_per_day
    work_id = fingerprint(
        kind, study.identity, study.draws, study.seed, steps, work, library_versions()
    )
    destination: AbstractContextManager[OutputFolder]
    if options.output is None:
        destination = temporary_folder()
    else:
        study_id = fingerprint(kind, study.identity)
        # Nothing can tell that a user's step function is the one that made the saved chunks.
        known_work = None if study.model.functions else work_id
        destination = OutputFolder(options.output, study_id, known_work, options.overwrite)
    with destination as folder:
        runner = Runner(options.placement, folder.journal, options.progress)
        with doing("working out the result"), runner:
            overview = write(runner, folder.staging)
        if options.output is None:
            return in_memory(open_result(folder.staging))
        _add_extras(options, folder.staging, folder.path)
        folder.publish()
    return overview


def _report_modules(options: Options, *more: str) -> list[str]:
    """Return what a report needs, to be imported meanwhile. It reads the store with zarr."""
    modules = ["ensemble.report.page", *more, "numcodecs", "zarr"]
    return modules if options.report and options.output else []


@doing("writing the report and exports")
def _add_extras(options: Options, staging: Path, folder: Path) -> None:
    if options.report:
        from ensemble.report.page import write_bands, write_report

        result = open_result(staging, numbered=False)
        pictures = [staging / "bands.png"] if result.attrs["kind"] == "sweep" else []
        with ThreadPoolExecutor(1) as pool:
            painted = pool.map(partial(write_bands, result), pictures)
            write_report(result, staging / REPORT, _sensitivity_beside(result, folder))
            list(painted)
    if options.netcdf or options.draws_as:
        from ensemble.results.exports import exports

        for name, write in exports(open_result(staging), options.netcdf, options.draws_as).items():
            write(staging / name)


def _sensitivity_beside(result: "xr.DataTree", folder: Path) -> "xr.DataTree | None":
    """Open the same study's sensitivity analysis, if its default subfolder has one."""
    if not (folder / SENSITIVITY_FOLDER / STORE).is_dir():
        return None
    analysis = open_result(folder / SENSITIVITY_FOLDER)
    is_same_study = (
        analysis.attrs["kind"] == "sensitivity"
        and analysis.attrs["study_id"] == result.attrs["study_id"]
    )
    return analysis if is_same_study else None


@doing("writing the report and exports")
def report_job(
    folder: Path, netcdf: bool, overwrite: bool, draws_as: str | None = None
) -> list[Path]:
    """Write the page, and any exports that are asked for, beside a finished result."""
    from ensemble.report.page import write_report
    from ensemble.results.exports import exports

    result = open_result(folder)
    folder = folder.parent if folder.name == STORE else folder
    writers: dict[str, Callable[[Path], None]] = {
        REPORT: lambda path: write_report(result, path, _sensitivity_beside(result, folder))
    }
    writers |= exports(result, netcdf, draws_as)
    for name, write in writers.items():
        add_file(folder, name, write, overwrite)
    return [folder / name for name in writers]


def sweep_job(source: Source, options: Options) -> "xr.DataTree":
    study = read_study(source, options.draws, options.seed)
    refuse_decisions(study, "run")
    compute = options.compute(study.layout.stochastic)
    measures = measures_of(study)
    import_in_background("ensemble.sweep.collector", *_report_modules(options))
    checked = monte_carlo.prepare(study, measures, compute, may_widen=options.precision is None)
    return run_job(
        "sweep",
        checked.study,
        options,
        checked.compute,
        lambda runner, folder: monte_carlo.sweep(checked, measures, runner, folder),
    )


def sensitivity_job(
    source: Source, methods: Sequence[str], targets: Sequence[str], options: Options
) -> "xr.DataTree":
    from ensemble.sensitivity_analysis.analysis import SensitivityAnalysis, prepare
    from ensemble.sensitivity_analysis.request import read_request

    study = read_study(source, options.draws, options.seed)
    refuse_decisions(study, "sensitivity")
    request = read_request(study, methods, targets, exact_draws=options.draws is not None)
    compute = options.compute(study.layout.stochastic)
    import_in_background(*_report_modules(options, "ensemble.report.sensitivity_sections"))
    checked = prepare(study, request, compute, may_widen=options.precision is None)
    return run_job(
        "sensitivity",
        checked.study,
        options,
        (checked.compute, request),
        lambda runner, folder: SensitivityAnalysis(checked, request, runner).write(folder),
    )


def fit_job(
    source: Source, data: TableSource | None, until: str | datetime.date | None, options: Options
) -> "xr.DataTree":
    from ensemble.forecasting import fitting
    from ensemble.inference.data.reading import read_regions
    from ensemble.inference.request import read_request
    from ensemble.inference.samplers import nuts

    study = read_study(source, options.draws, options.seed, data)
    refuse_decisions(study, "fit")
    request = read_request(study, data, until, options.draws)
    if request.section.method == "nuts":
        nuts.require_sampler()
    regions = read_regions(study, request)
    # A fit to other data is another result, and must not replace this one unasked.
    data_identities = [region.identity for region in regions]
    resolved = {**study.data, "draws": request.chains * request.draws_per_chain}
    resolved["fit"] = {
        **resolved["fit"],
        "data": stored_reference(request.data),
        "until": request.until,
    }
    study = replace(study, data=resolved, identity=fingerprint(study.identity, data_identities))
    posterior = fitting.prepare(study, request, regions)
    import_in_background(*_report_modules(options, "ensemble.report.fit_sections"))
    return run_job(
        "fit",
        study,
        options,
        None,
        lambda runner, folder: fitting.fit(posterior, regions, runner, folder),
    )

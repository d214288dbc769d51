"""Run a study, or one share of it, from wherever its checkpoints left off."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax

from jaxcr.api.arguments import checked_sharing, stream
from jaxcr.api.many import Failure, fit_replicate
from jaxcr.contracts.model import Bound
from jaxcr.errors import DataError, FitWarning, ModelError, whole_number
from jaxcr.inference.batching import Done
from jaxcr.inference.choice import suited
from jaxcr.inference.device import Calls
from jaxcr.inference.hardware import running_on
from jaxcr.inference.progress import progress_bar
from jaxcr.inference.workers import Sharing, perform
from jaxcr.study import checkpoints
from jaxcr.study.checkpoints import Finished, Records
from jaxcr.study.hosts import wait_for_the_others
from jaxcr.study.result import OUTPUTS, Study, write_outputs
from jaxcr.study.spec import Cell, Spec, comparable, read_spec
from jaxcr.study.truth import true_scalars

PathLike = str | os.PathLike[str]
_ROUND, _TRIALS = 32, 20


def run_study(
    spec: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    shard: tuple[int, int] | None = None,
    merge: Sequence[PathLike] | None = None,
    device: str | None = None,
    batch: int | None = None,
    processes: int | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate and fit every replicate of a grid of truths, designs, models and methods.

    It uses every local GPU. After `jax.distributed.initialize`, call it in every process, with
    a folder that all can see.

    Args:
        spec: A TOML file, or a dict of the same form that may also hold models and methods.
        out: The folder for checkpoints, tables and figures. Work found there is not done again.
        shard: (i, n) does only the i-th of n shares, counting from 1.
        merge: Fit nothing, but finish from the checkpoints in `out` and in these folders.
        device, batch, processes: As in `fit_many`.
        progress: Whether to show a bar on standard error. By default, only on long runs.

    Returns:
        A `Study`.

    Raises:
        DataError, ModelError: The spec cannot be used, or `out` holds another study.
        OSError: A file cannot be written. What was saved before is safe.

    Warns:
        FitWarning: Once, if any fit failed or has a warning.

    Example:
        >>> spec = {"replicates": 10, "occasions": [4], "models": {"M0": {}}}
        >>> study = jaxcr.run_study(spec | {"truths": {"a": {"N": 80, "p": 0.3}}})
    """
    plan, hosts = read_spec(spec), jax.process_count()
    # A merge fits nothing, and is often run on a login node that has no GPU.
    sharing = checked_sharing(device if merge is None else None, batch, processes)
    folder = None if out is None else Path(os.path.expanduser(out))
    if folder is None and (shard or merge is not None or hosts > 1):
        raise ModelError("A study that is shared between jobs needs a folder: give out=.")
    if shard and merge is not None:
        raise ModelError("Merge once, after the shards have run: give a shard or merge, not both.")
    others = [merge] if isinstance(merge, str | os.PathLike) else merge or []
    if folder:
        plan = _as_begun(spec, plan, [folder, *(Path(os.path.expanduser(x)) for x in others)])
    share = _share(plan.description["replicates"], shard)[jax.process_index() :: hosts]
    records = _resume(folder, plan) if folder else {}
    if merge is not None and folder:
        records |= _merge(folder, others, plan, records)
    else:
        records |= _run(plan, share, records, folder, sharing, progress)
    if hosts > 1:
        wait_for_the_others()
    if folder and (shard or hosts > 1):
        records |= checkpoints.read(folder, plan.description, repair=True)[1]
    study = Study(plan.description, records)
    if not study.complete and not shard:
        raise DataError(
            f"{folder} holds only {study.finished}. Run the missing shards or name their folders; "
            "or run the study there with neither a shard nor a merge, which does what is left."
        )
    if folder and study.complete and jax.process_index() == 0:
        write_outputs(study, folder)
    for message in study.warnings:
        warnings.warn(message, FitWarning, stacklevel=2)
    return study


def _as_begun(spec: PathLike | Mapping[str, Any], plan: Spec, folders: list[Path]) -> Spec:
    """A study that was begun under an earlier format's defaults is finished under them, or not."""
    begun = next(filter(None, map(checkpoints.description_in, folders)), plan.description)
    if begun != plan.description:
        earlier = (read_spec(spec, defaults) for defaults in checkpoints.EARLIER_DEFAULTS.values())
        plan = next((checkpoint for checkpoint in earlier if begun == checkpoint.description), plan)
    version = checkpoints.EARLIER_DEFAULTS.get(checkpoints.oldest_format(folders))
    if version is None:
        return plan
    for cell in plan.cells:
        if not cell.model._is_as_in_format(version, _try_out(cell, plan.description["seed"])):
            raise ModelError(
                f"This study was begun under defaults that jaxcr no longer has for the model "
                f"{cell.labels[2]}, so it cannot go on. jaxcr.load still opens it. Run it again in "
                "another folder."
            )
    return replace(plan, cells=[cell._replace(as_written=True) for cell in plan.cells])


def _share(replicates: int, shard: tuple[int, int] | None) -> range:
    if shard is None:
        return range(replicates)
    if not isinstance(shard, tuple | list) or len(shard) != 2:
        raise ModelError(f"shard is a pair such as (1, 4), not {shard!r}.")
    count = whole_number("The number of shards", shard[1], 1)
    return range(whole_number("The shard", shard[0], 1, count) - 1, replicates, count)


def _resume(folder: Path, plan: Spec) -> Records:
    if not (folder / "checkpoints").is_dir():
        for name in OUTPUTS:
            if (folder / name).exists():
                raise OSError(f"Will not write over {folder / name}. Choose another folder.")
    return checkpoints.read(folder, plan.description, repair=True)[1]


def _merge(folder: Path, others: Sequence[PathLike], plan: Spec, have: Records) -> Records:
    found: Records = {}
    for other in others:
        path = Path(os.path.expanduser(other))
        if not checkpoints.paths_in(path):
            raise DataError(f"{other} holds no checkpoints of a study.")
        found |= checkpoints.read(path, plan.description)[1]
    writer = checkpoints.Writer(folder, plan.description)
    writer.add({key: record for key, record in found.items() if key not in have})
    return found


def _run(
    plan: Spec,
    share: range,
    have: Records,
    folder: Path | None,
    sharing: Sharing,
    progress: bool | None,
) -> Records:
    total, seed = sum(1 for _ in _left(plan, share, have)), plan.description["seed"]
    if not total:
        return {}
    for cell in plan.cells:
        _try_out(cell, seed)
    tasks = (
        ((cell.labels, index), partial(_replicate, cell, seed, index))
        for cell, index in _left(plan, share, have)
    )
    writer = checkpoints.Writer(folder, plan.description) if folder else None
    if writer:
        writer.flush(even_if_empty=True)  # It claims the folder, and shows that it can be written.
    made: Records = {}
    try:
        with (
            progress_bar(progress, total, "study", "fit", smoothing=0) as bar,
            closing(perform(tasks, total, sharing)) as finished,
        ):
            for done in finished:
                records = {each.key: _record(each) for each in done}
                made |= records
                if writer:
                    writer.add(records)
                bar.update(len(done))
    finally:
        if writer:
            writer.flush()
    return made


def _left(plan: Spec, share: range, have: Records) -> Iterator[tuple[Cell, int]]:
    """A few replicates of every cell in turn, so that the time left can be told early."""
    for start in range(0, len(share), _ROUND):
        for cell in plan.cells:
            yield from ((cell, k) for k in share[start:][:_ROUND] if (cell.labels, k) not in have)


def _try_out(cell: Cell, seed: int) -> Bound:
    """The model on the first data set that it and the method suit. Without one, refuse them now."""
    for index in range(_TRIALS):
        try:
            with running_on():
                bound = cell.model._bind(cell.simulator(stream(seed, index)))
            suited(cell.method, bound.offers)
            return bound
        except (DataError, ModelError) as error:
            reason = error
    raise ModelError(f"Nothing can be fitted in the cell {', '.join(cell.labels)}. {reason}")


def _replicate(cell: Cell, seed: int, index: int) -> Calls[dict[str, Any]]:
    data = cell.simulator(stream(seed, index))
    fit = yield from fit_replicate(
        cell.model, data, cell.method, cell.schedule, seed, index, cell.as_written
    )
    is_redefined = fit.facts["_provenance"].get("redefined")
    known = comparable(cell.truth, cell.model, fit.facts["model"]) if is_redefined else cell.truth
    truth = true_scalars(known, fit.naming.blank)
    parameters = {name: {"true": truth.get(name)} | row for name, row in fit.rows.items()}
    return {"warnings": fit.warnings, "parameters": parameters}


def _record(done: Done) -> Finished:
    if not isinstance(done.result, Exception):
        return Finished.of(done.seconds, **done.result)
    if not isinstance(done.result, ValueError | ArithmeticError):
        raise done.result  # The machine's fault, such as a lack of memory, so worth another try.
    return Finished.of(done.seconds, Failure.of(done.result).error)

"""What each command does. `describe` must not import JAX, so the rest import it late."""

import json
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jaxcr
from jaxcr.cli import families
from jaxcr.cli.advice import with_flags
from jaxcr.errors import DataWarning, FitWarning, Forewarning, ModelError

_PICTURES = ("png", "pdf", "svg")


def describe(arguments: Namespace) -> None:
    data = families.read(arguments)
    if arguments.m_array and not hasattr(data, "m_array"):
        raise ModelError("--m-array is for capture histories.")
    print(data)
    _warn(data.warnings)
    if arguments.m_array:
        print(f"\n{data.m_array().to_string()}")


def fit(arguments: Namespace) -> None:
    _check_outputs(arguments)
    data = families.read(arguments)
    _warn(data.warnings)  # Before the wait.
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        model = families.model(arguments)
    _warn(str(warning.message) for warning in caught or ())
    _fit_and_report(model, data, arguments)


def demo(arguments: Namespace) -> None:
    import jaxcr.demo as demo

    _check_outputs(arguments)
    arguments.seed = 1 if arguments.seed is None else arguments.seed
    model, data = demo.study(arguments.seed)
    if not arguments.json:
        print(f"{demo.INTRODUCTION}\n")
    _fit_and_report(model, data, arguments)
    if not arguments.json:
        print(f"\n{demo.NEXT_STEP}")


def study(arguments: Namespace) -> None:
    # A scheduler ends a job with SIGTERM. As an interruption, it lets finished fits be saved.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if arguments.distributed or arguments.coordinator or arguments.process:
        _join_processes(arguments)
    passed = "shard", "merge", "batch", "processes", "progress"
    options = {name: getattr(arguments, name) for name in passed}
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        result = jaxcr.run_study(arguments.spec, arguments.out, **options)
    if sys.modules["jax"].process_index() > 0:
        return
    print(result)
    if result.complete:
        print(f"\nThe tables and figures are in {arguments.out}.")
    else:
        print("When every shard has run, repeat the command with --merge in place of --shard.")
    _warn(result.warnings if not (result.complete and sys.stdout.isatty()) else ())


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"jaxcr: warning: {with_flags(message)}", file=sys.stderr)


def _join_processes(arguments: Namespace) -> None:
    import jax

    place, count = arguments.process or (None, None)
    if bool(arguments.coordinator) != bool(arguments.process):
        raise ModelError("--coordinator and --process go together.")
    try:
        jax.distributed.initialize(arguments.coordinator, count, place and place - 1)
    except (ValueError, RuntimeError) as error:
        raise ModelError(
            f"Cannot join the other processes ({error}). Outside Slurm or Open MPI, give "
            "--coordinator HOST:PORT and --process I/N."
        ) from None


def _check_outputs(arguments: Namespace) -> None:
    """Refuse now what would otherwise fail, or destroy the data, after a long run."""
    taken = _paths(getattr(arguments, "file", None), *families.input_files(arguments))
    taken += [own for path in taken if os.path.isdir(path) for own in path.glob("*.csv")]
    tables = families.tables(arguments).values()
    for path in _paths(arguments.out, arguments.plot, arguments.report, *tables):
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise OSError(f"Cannot write {path}: name a file in a folder that can be written to.")
        if path.resolve() in [other.resolve() for other in taken]:
            raise OSError(f"Will not write over {path}, which this command also uses.")
        taken.append(path)
    if arguments.plot and Path(arguments.plot).suffix[1:].lower() not in _PICTURES:
        raise OSError(f"--plot takes a name that ends in .{', .'.join(_PICTURES)}.")


def _paths(*names: str | None) -> list[Path]:
    return [Path(name).expanduser() for name in names if name]


def _method(arguments: Namespace) -> Any:
    if arguments.target_acceptance is None:
        return arguments.method
    hamiltonian = {"auto": jaxcr.HMC, "hmc": jaxcr.HMC, "nuts": jaxcr.NUTS}
    if arguments.method not in hamiltonian:
        raise ModelError(f"--target-acceptance is for hmc and nuts, not {arguments.method!r}.")
    return hamiltonian[arguments.method](arguments.target_acceptance)


def _fit_and_report(model: Any, data: Any, arguments: Namespace) -> None:
    from jaxcr.results.report import as_plain_data
    from jaxcr.results.writing import write_figure

    passed = "chains", "draws", "warmup", "seed", "dtype", "progress"
    settings = {name: getattr(arguments, name) for name in passed}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The report has them.
        warnings.simplefilter("always", Forewarning)
        warnings.showwarning = lambda message, *_: _warn([str(message)])
        result = jaxcr.fit(model, data, method=_method(arguments), **settings)
    try:
        if arguments.out:
            result.save(arguments.out)
        if arguments.plot:
            write_figure(result.plot(), Path(arguments.plot))
        if arguments.report:
            result.report(arguments.report)
        for name, file in families.tables(arguments).items():
            result._save_table(name, Path(file).expanduser())
    finally:
        print(json.dumps(as_plain_data(result), indent=2) if arguments.json else result)
        if arguments.json or not sys.stdout.isatty():  # Someone may read only the numbers.
            _warn(warning for warning in result.warnings if warning not in data.warnings)

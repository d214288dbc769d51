"""What each command does. `describe` must not import JAX, so the rest import it late."""

import signal
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxcr
from jaxcr.cli import families, outputs
from jaxcr.errors import DataWarning, FitWarning, Forewarning, ModelError


def describe(arguments: Namespace) -> None:
    data = families.read(arguments)
    if arguments.m_array and not hasattr(data, "m_array"):
        raise ModelError("--m-array is for capture histories.")
    print(data)
    outputs.warn(data.warnings)
    if arguments.m_array:
        print(f"\n{data.m_array().to_string()}")


def fit(arguments: Namespace) -> None:
    _check_outputs(arguments)
    data = families.read(arguments)
    outputs.warn(data.warnings)  # Before the wait.
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        model = families.model(arguments)
    outputs.warn(str(warning.message) for warning in caught or ())
    _fit_and_report(model, data, arguments)


def demo(arguments: Namespace) -> None:
    import jaxcr.demo as demo

    _check_outputs(arguments)
    arguments.seed = 1 if arguments.seed is None else arguments.seed
    model, data = demo.study(arguments.seed)
    if not (arguments.json or arguments.csv == outputs.STANDARD_OUTPUT):
        print(f"{demo.INTRODUCTION}\n")
    _fit_and_report(model, data, arguments)
    if not (arguments.json or arguments.csv == outputs.STANDARD_OUTPUT):
        print(f"\n{demo.NEXT_STEP}")


def examples(arguments: Namespace) -> None:
    names = (path.name for path in jaxcr.write_examples(arguments.folder))
    print(
        f"Wrote these simulated studies to {Path(arguments.folder).resolve()}: {', '.join(names)}"
    )


def study(arguments: Namespace) -> None:
    # A scheduler ends a job with SIGTERM. As an interruption, it lets finished fits be saved.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if bool(arguments.coordinator) != bool(arguments.process):
        raise ModelError("--coordinator and --process go together.")
    if arguments.distributed or arguments.coordinator:
        from jaxcr.study.hosts import join_processes

        join_processes(arguments.coordinator, arguments.process)
    passed = "shard", "merge", "device", "batch", "processes", "progress"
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
    outputs.warn(result.warnings if not (result.complete and sys.stdout.isatty()) else ())


def _check_outputs(arguments: Namespace) -> None:
    inputs = *getattr(arguments, "file", ()), *families.input_files(arguments)
    files = arguments.out, arguments.report, arguments.csv, *families.tables(arguments).values()
    outputs.claim(arguments, inputs, *files)


def _method(arguments: Namespace) -> Any:
    if arguments.target_acceptance is None:
        return arguments.method
    hamiltonian = {"auto": jaxcr.HMC, "hmc": jaxcr.HMC, "nuts": jaxcr.NUTS}
    if arguments.method not in hamiltonian:
        raise ModelError(f"--target-acceptance is for hmc and nuts, not {arguments.method!r}.")
    return hamiltonian[arguments.method](arguments.target_acceptance)


def _fit_and_report(model: Any, data: Any, arguments: Namespace) -> None:
    passed = "chains", "draws", "warmup", "seed", "dtype", "device", "progress"
    settings = {name: getattr(arguments, name) for name in passed}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The report has them.
        warnings.simplefilter("always", Forewarning)
        warnings.showwarning = lambda message, *_: outputs.warn([str(message)])
        result = jaxcr.fit(model, data, method=_method(arguments), **settings)
    try:
        if arguments.out:
            result.save(arguments.out)
        outputs.save_pictures(result, arguments.plot, arguments.report)
        for name, file in families.tables(arguments).items():
            result._save_table(name, Path(file).expanduser())
    finally:
        outputs.show_fit(arguments, result, said=data.warnings)

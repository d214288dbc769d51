"""What each command does. `describe` must not import JAX, so the rest import it late."""

import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jaxcr
from jaxcr.cli import outputs
from jaxcr.errors import DataError, DataWarning, FitWarning, Forewarning, ModelError
from jaxcr.families import FAMILIES, Family, named
from jaxcr.flags import Flag


def describe(arguments: Namespace) -> None:
    data = read(arguments)
    if arguments.m_array and not hasattr(data, "m_array"):
        raise ModelError("--m-array is for capture histories.")
    print(data)
    outputs.warn(data.warnings)
    if arguments.m_array:
        print(f"\n{data.m_array().to_string()}")


def fit(arguments: Namespace) -> None:
    _check_outputs(arguments)
    data = read(arguments)
    outputs.warn(data.warnings)  # Before the wait.
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
        model = model_from(arguments)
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
    inputs = *getattr(arguments, "file", ()), *input_files(arguments)
    files = arguments.out, arguments.report, arguments.csv, *tables(arguments).values()
    outputs.claim(arguments, inputs, *files)


def _method(arguments: Namespace) -> Any:
    if arguments.target_acceptance is None:
        return arguments.method
    hamiltonian = {"auto": jaxcr.HMC, "hmc": jaxcr.HMC, "nuts": jaxcr.NUTS}
    if arguments.method not in hamiltonian:
        raise ModelError(f"--target-acceptance is for hmc and nuts, not {arguments.method!r}.")
    return hamiltonian[arguments.method](arguments.target_acceptance)


def _fit_and_report(model: Any, data: Any, arguments: Namespace) -> None:
    passed = "chains", "draws", "warmup", "dispersion", "seed", "dtype", "device", "progress"
    settings = {name: getattr(arguments, name) for name in passed}
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The report has them.
        warnings.simplefilter("always", Forewarning)
        warnings.showwarning = lambda message, *_: outputs.warn([str(message)])
        result = jaxcr.fit(model, data, method=_method(arguments), **settings)
    try:
        if arguments.out:
            result.save(arguments.out)
        outputs.save_pictures(result, arguments.plot, arguments.report)
        for name, file in tables(arguments).items():
            result._save_table(name, Path(file).expanduser())
    finally:
        outputs.show_fit(arguments, result, said=data.warnings)


def chosen(arguments: Namespace) -> Family:
    """A flag that belongs to another family is refused, since it would have no effect."""
    implied = (
        name for name, family in FAMILIES.items() if _given(arguments, family.reader.implied_by)
    )
    family = named(arguments.model or next(implied, None))
    for other in FAMILIES.values():
        for flag in _given(arguments, other.flags):
            if flag not in family.flags:
                raise ModelError(
                    f"{flag.names[0]} is not for the {family.name.lower()} model, but for --model "
                    f"{other.name.lower()}."
                )
    return family


def read(arguments: Namespace) -> Any:
    reader = chosen(arguments).reader
    given = _given(arguments, reader.flags)
    for flag in reader.flags:
        if flag.if_absent and flag not in given:
            raise DataError(flag.if_absent)
    source = arguments.file if len(arguments.file) > 1 else arguments.file[0]
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # The data keep them.
        return getattr(jaxcr, reader.name)(source, **_as_arguments(given))


def model_from(arguments: Namespace) -> Any:
    family = chosen(arguments)
    return family.model_class(**_as_arguments(_given(arguments, family.model_flags)))


def models_from(arguments: Namespace) -> dict[str, Any]:
    """For `compare`, on which each flag that takes one value has a list of them."""
    family, choices = chosen(arguments), {}
    for flag, given in _given(arguments, family.model_flags).items():
        each = list(map(flag.convert, given if _is_repeated(flag) else [given]))
        choices[flag.argument or flag.key] = each if len(each) > 1 else _as_one(each[0])
    return jaxcr.model_set(family.model_class, **choices)


def _as_one(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def describes_models(arguments: Namespace) -> bool:
    every_flag = (flag for family in FAMILIES.values() for flag in family.flags)
    return bool(arguments.model or _given(arguments, every_flag))


def input_files(arguments: Namespace) -> list[str]:
    """Those that the family's flags name."""
    every_flag = (flag for family in FAMILIES.values() for flag in family.flags)
    is_a_set = arguments.command == "compare"
    return [
        file
        for flag, given in _given(arguments, every_flag).items()
        for value in (given if is_a_set and _is_repeated(flag) else [given])
        for file in flag.files(value)
    ]


def _is_repeated(flag: Flag) -> bool:
    """On `compare`, for the choices of a set."""
    return "action" not in flag.options and any(flag in x.model_flags for x in FAMILIES.values())


def tables(arguments: Namespace) -> dict[str, str]:
    """The file in which to save each table, by the name of the fit's method that gives it."""
    every_flag = (flag for family in FAMILIES.values() for flag in family.tables)
    return {flag.key: file for flag, file in _given(arguments, every_flag).items() if file}


def _given(arguments: Namespace, flags: Iterable[Flag]) -> dict[Flag, Any]:
    found = {flag: getattr(arguments, flag.key, None) for flag in flags}
    return {flag: value for flag, value in found.items() if value is not None}


def _as_arguments(given: dict[Flag, Any]) -> dict[str, Any]:
    return {flag.argument or flag.key: flag.convert(value) for flag, value in given.items()}

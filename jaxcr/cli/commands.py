"""What each command does. `describe` must not import JAX, so the rest import it late."""

import json
import os
import signal
import sys
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxcr
from jaxcr.errors import FitWarning, ModelError

_DEMO_TRUTH = {"N": 300, "p_Intercept": -4.0, "p_mass": 0.07, "mass_mean": 40.0, "mass_sd": 10.0}
_PICTURES = ("png", "pdf", "svg")


def describe(arguments: Namespace) -> None:
    print(_read(arguments))


def fit(arguments: Namespace) -> None:
    _check_outputs(arguments)
    data = _read(arguments)
    given = {
        "p": arguments.p,
        "heterogeneity": arguments.heterogeneity or None,
        "covariates": dict(arguments.distribution) or None,
    }
    settings = {name: value for name, value in given.items() if value is not None}
    if arguments.model == "hypergeometric" and settings:
        raise ModelError("The hypergeometric model has no capture probability to describe.")
    family = jaxcr.Closed if arguments.model == "closed" else jaxcr.Hypergeometric
    fixed = {name: _numbers(name, text) for name, text in arguments.fixed}
    model = family(**settings, priors=dict(arguments.prior), fixed=fixed)
    _fit_and_report(model, data, arguments)


def demo(arguments: Namespace) -> None:
    _check_outputs(arguments)
    arguments.seed = 1 if arguments.seed is None else arguments.seed
    model = jaxcr.Closed(p="~ mass")
    data = jaxcr.simulate(model, _DEMO_TRUTH, occasions=5, seed=arguments.seed)
    if not arguments.json:
        print(f"A simulated population of {_DEMO_TRUTH['N']}; heavy animals are easier to catch.\n")
    _fit_and_report(model, data, arguments)
    if not arguments.json:
        print('\nWith your own data: jaxcr fit histories.csv --p "~ mass"')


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
    for warning in result.warnings if not (result.complete and sys.stdout.isatty()) else ():
        print(f"jaxcr: warning: {warning}", file=sys.stderr)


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


def _read(arguments: Namespace) -> Any:
    return jaxcr.read_histories(
        arguments.file,
        occasions=arguments.occasions,
        groups=arguments.groups,
        covariates=arguments.covariates,
        occasion_covariates={name: text.split(",") for name, text in arguments.occasion_covariate},
        sheet=arguments.sheet,
    )


def _numbers(name: str, text: str) -> float | list[float]:
    try:
        return [float(part) for part in text.split(",")] if "," in text else float(text)
    except ValueError:
        raise ModelError(f"--fixed {name} takes numbers, not {text!r}.") from None


def _check_outputs(arguments: Namespace) -> None:
    """Refuse now what would otherwise fail, or destroy the data, after a long run."""
    taken = [Path(arguments.file).expanduser()] if "file" in arguments else []
    for path in (Path(name).expanduser() for name in (arguments.out, arguments.plot) if name):
        if path.is_dir() or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise OSError(f"Cannot write {path}: name a file in a folder that can be written to.")
        if path.resolve() in [other.resolve() for other in taken]:
            raise OSError(f"Will not write over {path}, which this command also uses.")
        taken.append(path)
    if arguments.plot and Path(arguments.plot).suffix[1:].lower() not in _PICTURES:
        raise OSError(f"--plot takes a name that ends in .{', .'.join(_PICTURES)}.")


def _fit_and_report(model: Any, data: Any, arguments: Namespace) -> None:
    from jaxcr.results.report import as_plain_data

    settings = ("method", "chains", "draws", "warmup", "seed", "dtype", "progress")
    with warnings.catch_warnings(action="ignore", category=FitWarning):  # The report has them.
        result = jaxcr.fit(model, data, **{name: getattr(arguments, name) for name in settings})
    try:
        if arguments.out:
            result.save(arguments.out)
        if arguments.plot:
            _save_plot(result, Path(arguments.plot))
    finally:
        print(json.dumps(as_plain_data(result), indent=2) if arguments.json else result)
        if arguments.json or not sys.stdout.isatty():  # Someone may read only the numbers.
            for warning in result.warnings:
                print(f"jaxcr: warning: {warning}", file=sys.stderr)


def _save_plot(result: Any, path: Path) -> None:
    from jaxcr.results.storage import write_figure

    write_figure(result.plot(), path)

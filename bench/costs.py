"""What each recorded density costs: a gradient; and for each family, the programs of a first fit.

A change of design is held to these, by running it before and after.
"""

import time
import timeit
import warnings

import jax

import jaxcr
from bench import measure
from jaxcr.contracts.marginal import log_density
from tests.saved import densities, make

_COMPILING = "/jax/core/compile/backend_compile_duration"


def gradients() -> None:
    rows = []
    for name, study in densities.STUDIES.items():
        model, data = study()
        with jax.enable_x64(True):
            target = model._bind(data).offers.marginal
            if target is None or name.startswith("centres"):
                continue
            arguments = jax.device_put((target, jax.jit(target.space.start)()))
            program = jax.jit(jax.grad(log_density, 1)).lower(*arguments).compile()
            seconds = timeit.repeat(lambda: program(*arguments).block_until_ready(), number=20)  # noqa: B023
        operations = program.cost_analysis()["flops"]
        rows.append([name, f"{operations:,.0f}", f"{min(seconds) / 20 * 1e6:,.0f}"])
    measure.show("A gradient", ["Model", "Operations outside loops", "Microseconds"], rows)


def programs() -> None:
    rows = [measure.isolated(_first_fit, place) for place in range(len(make.STUDIES))]
    measure.show("A first fit", ["Family", "Programs", "Seconds"], rows)


def _first_fit(place: int) -> list[str]:
    model, truth, design = make.STUDIES[place]
    data, events = jaxcr.simulate(model, truth, seed=0, **design), []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jaxcr.FitWarning):
        jaxcr.fit(model, data, seed=1, progress=False)
    seconds = time.perf_counter() - start
    return [type(model).__name__, str(events.count(_COMPILING)), f"{seconds:.1f}"]

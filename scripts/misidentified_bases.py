"""Fixed against dynamic Markov bases: Bonner, Schofield, Noren and Price (2016), figure 2.

30 animals on 4 occasions, with phi = 0.8, p = 0.5 and alpha = 0.5 known, and one move in each step.
The paper does not say when its animals were marked; here 10 are on each of the first 3 occasions.
4ti2 computes the fixed basis. The quick form has 3 occasions, and a basis that needs no 4ti2.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from mcwm_paper import add_flags, plt

import jaxcr

TRUTH = {"phi": 0.8, "p": 0.5, "alpha": 0.5}
MODEL = jaxcr.BandReadError(fixed=TRUTH)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_flags(parser)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    releases, steps = ([15, 15, 0], 500) if arguments.quick else ([10, 10, 10, 0], 7500)
    design = {"occasions": len(releases), "releases": releases, "seed": arguments.seed}
    data = jaxcr.simulate(MODEL, TRUTH, **design)
    true = jaxcr.simulate(jaxcr.BandReadError(), TRUTH | {"alpha": 1}, **design)
    recorded = jaxcr.latent_matrices(MODEL, len(releases))[0].to_numpy()
    fixed = swaps(recorded) if arguments.quick else markov_basis(recorded)
    print(f"The fixed basis has {len(fixed):,} moves.")
    figure, grid = plt.subplots(1, 2, figsize=(11, 4), layout="constrained", sharey=True)
    rows = {}
    for (name, basis), axes in zip(
        {"fixed": fixed, "dynamic": "dynamic"}.items(), grid, strict=True
    ):
        errors, configurations = walk(data, basis, steps, arguments.seed)
        rows[name] = {
            "acceptance": np.mean((configurations[1:] != configurations[:-1]).any(axis=1)),
            "configurations": len(np.unique(configurations, axis=0)),
            "errors": errors.mean(),
        }
        axes.plot(errors, color="#0072B2", linewidth=0.6)
        axes.axhline((true.histories > data.histories).sum(), color="grey", linestyle=":")
        axes.set(title=f"{name} basis", xlabel="step", ylabel="errors (dotted: the true number)")
    figure.savefig(arguments.out / "figure2.png", dpi=130)
    table = pd.DataFrame(rows).T.rename_axis("basis")
    table.to_csv(arguments.out / "table.csv")
    print(table.to_string(float_format="{:.4g}".format))


def walk(data: Any, basis: Any, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The errors and the counts x in each step, after a third as many of burn-in."""
    kernel = jaxcr.kernel(MODEL, data, jaxcr.MarkovBasis(basis, moves=1))
    powers = 4 ** np.arange(len(data.occasions))

    def step(state: Any, key: Any) -> tuple[Any, Any]:
        state = kernel.step(key, state)
        rows = state.inner.blocks.hidden.rows
        counts = jax.numpy.bincount(rows.events @ powers, rows.counts, length=4 * powers[-1])
        return state, (kernel.read(state)["errors"].sum(), counts)

    keys = jax.random.split(jax.random.key(seed), 1 + steps // 3 + steps)
    errors, counts = jax.lax.scan(step, kernel.init(keys[0]), keys[1:])[1]
    return np.asarray(errors)[-steps:], np.asarray(counts)[-steps:]


def markov_basis(recorded: np.ndarray) -> np.ndarray:
    if not (program := shutil.which("4ti2-markov") or shutil.which("markov")):
        sys.exit("4ti2 is not installed; on Debian or Ubuntu, run: apt-get install 4ti2")
    with tempfile.TemporaryDirectory() as folder:
        stem, shape = Path(folder) / "a", " ".join(map(str, recorded.shape))
        np.savetxt(stem.with_suffix(".mat"), recorded, "%d", header=shape, comments="")
        subprocess.run([program, "--quiet", str(stem)], check=True, capture_output=True)
        return np.loadtxt(stem.with_suffix(".mar"), int, skiprows=1)


def swaps(recorded: np.ndarray) -> np.ndarray:
    """Every exchange of two latent histories for two others that leave the same records."""
    histories = np.eye(recorded.shape[1], dtype=int)
    pairs = (histories[:, None] + histories)[np.triu_indices(len(histories))]
    kinds = np.unique(pairs @ recorded.T, axis=0, return_inverse=True)[1].ravel()
    first, second = np.nonzero(np.triu(kinds[:, None] == kinds, 1))
    return pairs[first] - pairs[second]


if __name__ == "__main__":
    main()

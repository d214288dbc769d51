"""The method on a `LatentMultinomial`: a walk over the configurations of errors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcr.contracts import Offers, offered
from jaxcr.contracts.latent import ErrorModel, LatentMultinomial
from jaxcr.errors import ModelError, whole_number
from jaxcr.inference.chains import Schedule
from jaxcr.inference.conjugate import swept
from jaxcr.inference.method import Method, Setup
from jaxcr.parameters.arrays import bucket
from jaxcr.samplers.markov_basis import Basis, Dynamic, Fibre, ListedMoves, Simple

_NAMED = {"dynamic": Dynamic, "simple": Simple}
_MOST_MOVES, _MOST_RANKED = 256, 2500


@dataclass(frozen=True, eq=False, repr=False)
class MarkovBasis(Method):
    """Sample the identification errors themselves (Bonner, Schofield, Noren and Price 2016).

    Args:
        basis: "dynamic"; "simple", for `MtAlpha`; or a matrix with a row for each move, whose
            columns are those of `latent_matrices`.
        moves: How many are proposed for each update of the parameters. By default, about twice
            the errors that the prior expects.

    Example:
        >>> method = jaxcr.MarkovBasis("simple", moves=16)  # For the method= of a fit
    """

    basis: Any = "dynamic"
    moves: int | None = None

    _name, _contract = "markov-basis", "latent"

    def __post_init__(self) -> None:
        if self.moves is not None:
            whole_number("moves", self.moves, 1, 100_000)
        if not (isinstance(self.basis, str) and self.basis in _NAMED):
            object.__setattr__(self, "basis", _matrix(self.basis))

    def __repr__(self) -> str:
        basis = repr(self.basis) if isinstance(self.basis, str) else f"<{len(self.basis)} moves>"
        return f"MarkovBasis(basis={basis}, moves={self.moves})"

    def _setup(self, offers: Offers, schedule: Schedule) -> Setup:
        model: LatentMultinomial = offered(offers.latent)
        basis, name, doubts = self._built(model.errors)
        expected = model.error_rate * np.sum(model.errors.readings)
        moves = self.moves or min(bucket(int(1.5 * expected), 8), _MOST_MOVES)
        fibre = Fibre(model, basis, moves, f"{name}, {moves} proposed in each step")
        return swept(self._name, fibre, schedule, 10_000, doubts)

    def _built(self, errors: ErrorModel) -> tuple[Basis, str, tuple[str, ...]]:
        if not isinstance(self.basis, str):
            name = f"{len(self.basis):,} given moves, trusted to connect all configurations"
            listed, doubts = _listed(self.basis, errors)
            return listed, name, doubts
        if self.basis == "simple" and errors.simple_move is None:
            raise ModelError("Only MtAlpha has a simple basis. Use 'dynamic', or give a matrix.")
        return _NAMED[self.basis](), f"moves of the {self.basis} basis", ()


def _matrix(given: Any) -> np.ndarray:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.ndim != 2 or not matrix.any() or not (matrix == np.round(matrix.clip(-99, 99))).all():
        shown = repr(given) if isinstance(given, str) else f"this {type(given).__name__}"
        raise ModelError(
            "basis= is 'dynamic', 'simple', or a matrix of small whole numbers with a row for each "
            f"move; not {shown}."
        )
    return matrix.astype(np.int8)


def _listed(matrix: np.ndarray, errors: ErrorModel) -> tuple[ListedMoves, tuple[str, ...]]:
    occasions = errors.readings.shape[1]
    events, recorded, _ = errors.matrices(occasions)
    if matrix.shape[1] != len(events):
        raise ModelError(
            f"The basis has {matrix.shape[1]:,} columns, but on {occasions} occasions this model "
            f"has {len(events):,} latent histories. latent_matrices gives their order."
        )
    constraints = np.array(list(recorded.values()), dtype=float)
    for row in np.flatnonzero((matrix @ constraints.T).any(axis=1)):
        raise ModelError(
            f"Row {row + 1} of the basis would change the records: A times it is not 0. Its "
            "columns must be in the order of latent_matrices."
        )
    index = np.argsort(matrix == 0, axis=1, kind="stable")[:, : (matrix != 0).sum(axis=1).max()]
    listed = ListedMoves(events[index], np.take_along_axis(matrix, index, axis=1).astype(float))
    if len(events) > _MOST_RANKED:
        return listed, ()
    moved = matrix[:, constraints.any(axis=0)].astype(float)  # The unseen have their own update.
    rank = np.linalg.matrix_rank(moved.T @ moved, hermitian=True)
    needed = moved.shape[1] - np.linalg.matrix_rank(constraints)
    if rank == needed:
        return listed, ()
    return listed, (
        f"The basis spans only {rank:,} of the {needed:,} directions in which configurations "
        "differ, so the chains may never reach some. Compare with the default method.",
    )

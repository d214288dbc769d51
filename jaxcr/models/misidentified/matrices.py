"""The matrices of a latent multinomial, for programs that compute Markov bases."""

import pandas as pd

from jaxcr.contracts.model import Model
from jaxcr.errors import ModelError, whole_number
from jaxcr.models.misidentified.model import Misidentified
from jaxcr.models.misidentified.moves import named


def latent_matrices(model: Model, occasions: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A and B, which turn the counts x of latent histories into the records Ax and captures Bx.

    Each has a column for every latent history, such as "1023": 0 is not caught, 1 caught and read
    correctly, 2 caught and misread, and 3 recorded in another's place. For `BandReadError`, A's
    last rows say that an occasion has as many 3s as 2s.

    Args:
        model: An `MtAlpha` or a `BandReadError`.
        occasions: Their number.

    Returns:
        The two, as DataFrames.

    Example:
        >>> A, B = jaxcr.latent_matrices(jaxcr.MtAlpha(validation=(8, 9)), 3)
    """
    if not isinstance(model, Misidentified):
        raise ModelError(f"Only MtAlpha and BandReadError have latent matrices, not {model!r}.")
    events, *matrices = model._errors.matrices(whole_number("occasions", occasions, 2, 1000))
    recorded, true = (pd.DataFrame(rows, list(map(named, events))).T for rows in matrices)
    return recorded, true

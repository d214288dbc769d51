"""Open whatever jaxcr has saved."""

import os
from pathlib import Path
from typing import Any

from jaxcr.api.fit import as_fit
from jaxcr.results.storage import load_fit
from jaxcr.study.result import load_study


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit from the file that `Fit.save` wrote, or a study from its folder.

    Args:
        path: That file or folder.

    Returns:
        The `Fit`, or the `Study`.

    Raises:
        DataError: It is missing, damaged, something else, or from a newer jaxcr.

    Example:
        >>> fit.save("voles.nc")
        >>> jaxcr.load("voles.nc")
    """
    place = Path(os.path.expanduser(path))
    return load_study(place) if place.is_dir() else as_fit(load_fit(path))

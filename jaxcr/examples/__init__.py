"""The files that the manual uses. All are simulated, by scripts/make_examples.py."""

import os
from pathlib import Path


def write_examples(folder: str | os.PathLike[str] = ".") -> list[Path]:
    """Write the manual's example files, which are small and simulated.

    Args:
        folder: Where to put them. It is made if need be.

    Returns:
        Their paths.

    Raises:
        OSError: A different file of the same name is there. Nothing is then written.

    Example:
        >>> jaxcr.write_examples("first-hour")
    """
    folder = Path(folder).expanduser()
    sources = sorted(
        file for file in Path(__file__).parent.iterdir() if file.suffix in (".csv", ".inp")
    )
    contents = {folder / source.name: source.read_bytes() for source in sources}
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise OSError(f"Will not write over {path}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    return list(contents)

"""Optional packages, loaded when first used."""

import importlib
from types import ModuleType


def load(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, from the extra smdb_jax[{extra}]. "
            f'In a checkout of smdb_jax, run: pip install ".[{extra}]"'
        ) from error

"""Optional dependencies."""

import importlib.util


def require(extra: str, *modules: str) -> None:
    """Say in one line which extra to install, if a module of it is missing."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ModuleNotFoundError(
                f'this needs {module}, from the "{extra}" extra: pip install ".[{extra}]"'
            )

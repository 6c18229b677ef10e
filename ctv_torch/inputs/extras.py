"""Optional dependencies."""

import importlib.util


def require(extra: str, *modules: str) -> None:
    """Refuse to go on without these modules, and name the extra that has them."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise ModuleNotFoundError(
                f"This needs {module}, which comes with the extra ctv-torch[{extra}]. "
                f"In the project's folder, run: pip install '.[{extra}]'",
                name=module,
            )

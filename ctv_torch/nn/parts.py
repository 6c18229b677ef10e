"""A layer that holds the parts of a problem, and owns whatever they can learn."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

from torch import nn

from ctv_torch.inputs.checks import Bounds, Spacing, check_bounds
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import NORM_TABLE
from ctv_torch.parts import Part
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer

Path = tuple[str | int, ...]
#: The arguments that hold parts, with what they are in a layer that was pickled without them.
_DEFAULTS = {"norm": "s1", "regularizer": "tv", "fidelity": "l2", "operator": "gradient", "terms": (), "bounds": None}


class HoldsParts(nn.Module):
    """A part that is a module is a submodule. The parameters and modules inside any other part are registered under
    their path, as `operator_scale` or `terms_0_weight`.
    """

    norm: Any
    regularizer: Any
    fidelity: Any
    operator: Any
    terms: Sequence[Term]
    bounds: Bounds
    spatial_dims: int
    spacing: Spacing
    _learnable: tuple[Path, ...]

    def __setstate__(self, state: dict[str, Any]) -> None:
        missing = {name: value for name, value in _DEFAULTS.items() if name not in state["_modules"]}
        super().__setstate__({"_learnable": (), **missing, **state})

    def _hold(self, spatial_dims: int, spacing: Spacing, **parts: Any) -> None:
        formulation = Formulation(spatial_dims=spatial_dims, spacing=spacing, **parts)
        self.spatial_dims, self.spacing = formulation.gradient.spatial_dims, formulation.gradient.spacing
        held = {name: formulation.arguments[name] for name in _DEFAULTS}
        held["norm"], held["bounds"] = stored_norm(formulation.norm), check_bounds(held["bounds"])
        for name, part in held.items():
            setattr(self, name, part)
        found = [
            x for name, part in held.items() if not isinstance(part, nn.Module) for x in _learnable_in(part, (name,))
        ]
        for path, value in found:
            setattr(self, _key(path), value)
        self._learnable = tuple(path for path, _ in found)

    def _parts(self) -> dict[str, Any]:
        """The arguments, with the layer's present parameters. `functional_call` and `assign=True` replace those."""
        parts = {name: getattr(self, name) for name in _DEFAULTS}
        for path in self._learnable:
            parts[str(path[0])] = _with_value(parts[str(path[0])], path[1:], getattr(self, _key(path)))
        return parts

    def _formulation(self) -> Formulation:
        spacing = None if self.spacing == (1.0,) * self.spatial_dims else self.spacing
        return Formulation(spatial_dims=self.spatial_dims, spacing=spacing, **self._parts())

    def _parts_repr(self) -> str:
        """The norm, and each other part that is neither the default nor listed as a submodule."""
        parts = {name: getattr(self, name) for name in _DEFAULTS if name not in self._modules}
        return ", ".join(f"{name}={x!r}" for name, x in parts.items() if name == "norm" or x != _DEFAULTS[name])


def stored_norm(norm: Norm) -> str | Norm:
    """What a layer keeps of a norm. The package's own are kept by name, so that pickles hold nothing private."""
    return norm.name if NORM_TABLE.get(norm.name) is norm else norm


def _key(path: Path) -> str:
    return "_".join([str(step) for step in path])


def _learnable_in(value: object, path: Path) -> Iterator[tuple[Path, Any]]:
    if isinstance(value, (nn.Parameter, nn.Module)):
        yield path, value
    elif isinstance(value, (Part, Regularizer, Term, list, tuple)):
        for step, member in enumerate(value) if isinstance(value, (list, tuple)) else vars(value).items():
            yield from _learnable_in(member, (*path, step))


def _with_value(holder: Any, path: Path, value: object) -> Any:
    """`holder`, or a copy of it if `value` isn't at `path` already."""
    if not path:
        return value
    step = path[0]
    old = holder[step] if isinstance(step, int) else getattr(holder, step)
    new = _with_value(old, path[1:], value)
    if new is old:
        return holder
    if isinstance(step, int):
        return type(holder)([*holder[:step], new, *holder[step + 1 :]])
    holder = copy.copy(holder)
    vars(holder)[step] = new
    return holder

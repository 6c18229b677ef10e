"""The parts that a user's arguments name, and the `Energy` that they make of some data. No tensor's value is read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar, cast

from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.fidelities.hilbert import Hilbert, HilbertFidelity
from ctv_torch.inputs.checks import Bounds, Spacing, check_bounds, check_choice, check_number
from ctv_torch.inputs.weights import Weight, norm_weight
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import NORM_TABLE
from ctv_torch.operators.base import Operator
from ctv_torch.operators.color import OPPONENT_GAIN, ColorMixed, Opponent
from ctv_torch.operators.composed import Lifted
from ctv_torch.operators.forward import ForwardOperator
from ctv_torch.operators.grid import Gradient
from ctv_torch.parts import Selection
from ctv_torch.problem import own_parts, tables
from ctv_torch.problem.energy import Energy
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.regularizers.penalty import Field, Penalty

T = TypeVar("T")
#: The arrays of the image's size that tensor operations hold for each axis, and those that a dualised data term adds.
TENSOR_COPIES, DATA_TERM_COPIES = 19, 12


class Summand(NamedTuple):
    """A `Term` with its names looked up. The call's own has no weight here."""

    weight: Weight | None
    norm: Norm
    operator: Operator
    regularizer: Regularizer


class Formulation:
    """The arguments of `denoise` with these names: all of a problem but its data, its weight and its forward model."""

    def __init__(
        self,
        norm: str | Norm = "s1",
        fidelity: str | Fidelity | Hilbert = "l2",
        operator: str | Operator = "gradient",
        color_space: str = "rgb",
        bounds: Bounds = None,
        spatial_dims: int = 2,
        spacing: Spacing = None,
        beta: float = 0.0,
        regularizer: str | Regularizer = "tv",
        terms: Sequence[Term] = (),
    ) -> None:
        if not isinstance(terms, (list, tuple)) or not all([isinstance(term, Term) for term in terms]):
            raise TypeError(f"terms must be a list of ctv.Term, not {terms!r}.")
        if any([term.weight is None for term in terms]):
            raise TypeError("The weight of a term must be a number, a tensor or an array, not None.")
        self.arguments: dict[str, Any] = {
            **{"norm": norm, "fidelity": fidelity, "operator": operator, "color_space": color_space, "bounds": bounds},
            **{"spatial_dims": spatial_dims, "spacing": spacing, "beta": beta, "regularizer": regularizer},
            "terms": tuple(terms),
        }
        self.gradient = Gradient(spatial_dims=spatial_dims, spacing=spacing)
        self.color_space = check_choice("color_space", color_space, tables.COLOR_SPACES)
        given = [(None, norm, operator, regularizer), *[(x.weight, x.norm, x.operator, x.regularizer) for x in terms]]
        self.summands = [self._summand(*parts) for parts in given]
        _, self.norm, self.operator, self.regularizer = self.summands[0]
        if spacing is not None and not any([isinstance(x, str) and x in tables.SPACED for _, _, x, _ in given]):
            raise ValueError("spacing is only for operator='gradient' and 'structure-tensor'. Leave it out.")
        self.beta = check_number("beta", beta)
        if self.beta and self.norm._separable:
            raise ValueError(f"beta needs a norm that couples the channels, such as 'l221', not {self.norm.name!r}.")
        if isinstance(fidelity, Hilbert):
            fidelity = HilbertFidelity(fidelity.inverse, fidelity.norm_bound)
        self.fidelity: Fidelity = _look_up("fidelity", fidelity, Fidelity, tables.FIDELITIES)
        if self.fidelity._takes_spacing:
            self.fidelity = type(self.fidelity)(self.gradient.spacing)  # type: ignore[call-arg]
        self.bounds = check_bounds(bounds)
        if self.fidelity._lowest is not None:
            self._keep_above(self.fidelity._lowest)

    def replace(self, **changes: Any) -> "Formulation":
        """The same with some other arguments."""
        return Formulation(**{**self.arguments, **changes})

    def linear(self) -> "Formulation":
        """This formulation, if its colour space is linear."""
        check_choice("color_space", self.color_space, tables.COLOR_SPACES[:2])
        return self

    def with_term_weights(self, convert: Callable[[Any], Weight]) -> "Formulation":
        """The same with `convert` applied to the weight of each further term."""
        terms = [replace(term, weight=convert(term.weight)) for term in self.arguments["terms"]]
        return self.replace(terms=terms) if terms else self

    def restricted(self, select: Selection, *, with_fidelity: bool = True) -> "Formulation":
        """The same for some samples or a tile. The terms' weights must be numbers, or shaped by `batch_weight`."""

        def operator(given: str | Operator) -> str | Operator:
            return given._restricted(select) if isinstance(given, Operator) and given._reach is not None else given

        terms = [
            replace(
                x, weight=select(x.weight) if isinstance(x.weight, Tensor) else x.weight, operator=operator(x.operator)
            )
            for x in self.arguments["terms"]
        ]
        rank = 2 + self.gradient.spatial_dims  # A fidelity's tensors broadcast to the data, so they may lack axes.
        fidelity = self.fidelity._restricted(lambda x: select(x[(None,) * (rank - x.ndim)]) if with_fidelity else x)
        return self.replace(operator=operator(self.arguments["operator"]), terms=terms, fidelity=fidelity)

    def copies_held(self, plain: float | None = None) -> float:
        """How many arrays of the image's size a solve holds, if plain TV holds `plain`: by default, the most it can."""
        plain = plain or TENSOR_COPIES * self.gradient.spatial_dims + DATA_TERM_COPIES
        return sum([x.regularizer._memory_factor * max(plain, x.operator._copies_held) for x in self.summands])

    def check_image(self, image: Tensor) -> None:
        """Refuse an image `(B, C, *space)` that this formulation can't describe."""
        if self.color_space in ("opponent", "lab") and image.shape[1] != 3:
            raise ValueError(
                f"color_space={self.color_space!r} needs three channels, not {image.shape[1]}. Pass 'rgb'."
            )
        if image.is_complex() and self.fidelity._lowest is not None:
            raise ValueError(f"fidelity={self.fidelity!r} is for real images, not complex ones.")
        if image.is_complex() and (self.color_space in ("lab", "cb") or self.bounds):
            raise ValueError("A complex image can have neither bounds nor the color_space 'lab' or 'cb'.")
        for summand in self.summands:
            summand.operator._check_image(image)

    def area(self, image: Tensor) -> Tensor | None:
        """If the image lies on a surface: each pixel's area `(1, 1, *space)`, which multiplies its fidelity."""
        if self.operator._area is None:
            return None
        self.operator(image[:0])  # This refuses an image of another size.
        return self.operator._area.to(image.real.dtype).to(image.device)[None, None]

    def energy(
        self,
        data: Tensor,
        weight: Weight,
        *,
        forward: ForwardOperator | None = None,
        guess: Tensor | None = None,
        data_weight: Tensor | None = None,
        estimate: Callable[[Energy], Tensor] | None = None,
        color: Tensor | None = None,
    ) -> Energy:
        """The problem of this data. `guess` is the image to start from, if that isn't the data.

        `estimate` gives a rough minimiser, for operators that adapt to one. `color` is a learned matrix that mixes the
        channels inside each norm.
        """
        image, fidelity = data if guess is None else guess, self.fidelity._prepared(data)
        self.check_image(image)
        _check_metric(fidelity, forward, self.bounds, data_weight)
        weights = [_weight(summand, weight, image) for summand in self.summands]

        def with_operators(operators: list[Operator], beta: float) -> Energy:
            penalties, fields = self._expand(weights, operators, color, lifted=beta > 0)
            if beta:
                lifted = cast(Lifted, penalties[0].blocks[0].operator)
                penalties = (replace(penalties[0], offset=lifted.offset(image, beta)), *penalties[1:])
            return Energy(data, fidelity, penalties, fields, self.bounds, data_weight, forward, guess)

        operators = [x.operator if x.operator._adapts else x.operator._prepared(image) for x in self.summands]
        if any([operator._adapts for operator in operators]):
            rough = image if estimate is None else estimate(with_operators(operators, 0))
            operators = [operator._prepared(rough) if operator._adapts else operator for operator in operators]
        energy = with_operators(operators, self.beta)
        if not fidelity._built_in and fidelity._inverse_metric is None:
            own_parts.check_fidelity_shapes(fidelity, data)
        for penalty in [penalty for penalty in energy.penalties if not penalty.norm._built_in]:
            own_parts.check_norm_shapes(
                penalty.norm, penalty.argument([image, *[x.start(image) for x in energy.fields]])
            )
        return energy

    def sketch(self, like: Tensor, *, forward: ForwardOperator | None = None, color: Tensor | None = None) -> Energy:
        """An energy that declares all that those of images like `like` would. It is for plans, and can't be solved."""
        zeros = like.new_zeros(1, like.shape[1], *[2] * (like.ndim - 2))
        one = zeros.real.new_ones([1] * like.ndim)
        operators = [x.operator._prepared(zeros) if x.operator._adapts else x.operator for x in self.summands]
        penalties, fields = self._expand([one] * len(operators), operators, color, lifted=self.beta > 0)
        data_weight = None if self.operator._area is None or forward is not None else one
        _check_metric(self.fidelity, forward, self.bounds, data_weight)
        return Energy(zeros, self.fidelity, penalties, fields, self.bounds, data_weight, forward)

    def _expand(
        self, weights: list[Tensor], operators: list[Operator], color: Tensor | None, lifted: bool
    ) -> tuple[tuple[Penalty, ...], tuple[Field, ...]]:
        penalties: list[Penalty] = []
        fields: list[Field] = []
        for summand, weight, operator in zip(self.summands, weights, operators, strict=True):
            if self.color_space == "opponent":
                weight, operator = OPPONENT_GAIN * weight, Opponent(operator)
            if color is not None:
                operator = ColorMixed(operator, color.to(weight.dtype))
            expansion = summand.regularizer._expand(weight, summand.norm, operator, 1 + len(fields))
            penalties, fields = [*penalties, *expansion.penalties], [*fields, *expansion.fields]
        if lifted:
            penalties[0] = penalties[0].mapped(lambda weight: weight, Lifted)
        return tuple(penalties), tuple(fields)

    def _summand(self, weight: Weight | None, norm: object, operator: object, regularizer: object) -> Summand:
        if not isinstance(operator, Operator):
            name = check_choice("operator", operator, tables.OPERATORS)
            spacing = {"spacing": self.gradient.spacing} if name in tables.SPACED else {}
            operator = tables.OPERATORS[name](spatial_dims=self.gradient.spatial_dims, **spacing)
        summand = Summand(
            weight,
            _look_up("norm", norm, Norm, NORM_TABLE),
            operator,
            _look_up("regularizer", regularizer, Regularizer, tables.REGULARIZERS),
        )
        if summand.norm._ignored_override:
            raise TypeError(
                f"norm {summand.norm.name} overrides {summand.norm._ignored_override}, which solvers don't call. "
                "Define value and project in its place."
            )
        if summand.regularizer._needs_gradient and operator._factors is None:
            raise ValueError(
                f"regularizer={regularizer!r} needs an operator that is built on the gradient. "
                "A nonlocal or wavelet operator isn't, and your own is not known to be."
            )
        return summand

    def _keep_above(self, lowest: float) -> None:
        low, high = self.bounds or (-math.inf, math.inf)
        if self.color_space in ("lab", "cb"):
            raise ValueError(
                f"fidelity={self.fidelity!r} has no meaning in color_space={self.color_space!r}. "
                "Pass 'rgb' or 'opponent'."
            )
        if high < lowest:
            raise ValueError(
                f"bounds end at {high:g}, but fidelity={self.fidelity!r} needs values of {lowest:g} or more."
            )
        self.bounds = max(low, lowest), high


def _look_up(name: str, value: object, kind: type, table: Mapping[str, T]) -> T:
    if isinstance(value, type) and issubclass(value, kind):
        raise TypeError(f"{name} is the class {value.__name__}. Pass an instance, as in {value.__name__}().")
    return value if isinstance(value, kind) else table[check_choice(name, value, table)]  # type: ignore[return-value]


def _weight(summand: Summand, main_weight: Weight, image: Tensor) -> Tensor:
    """The summand's weight, if its norms and its operator can take that."""
    given, name = (main_weight, "weight") if summand.weight is None else (summand.weight, "The weight of a term")
    for norm in (summand.norm, *summand.regularizer._norms):
        weight = norm_weight(given, norm, image, image.shape[2:], name)
    if not summand.operator._built_in:
        space, kind = (
            own_parts.check_operator_shapes(summand.operator, image).shape[3:],
            type(summand.operator).__name__,
        )
        if any([size != 1 and size != own for size, own in zip(weight.shape[2:], space, strict=True)]):
            raise ValueError(f"{name} is a map, but operator {kind} changes the size to {tuple(space)}.")
    return weight


def _check_metric(fidelity: Fidelity, *others: object) -> None:
    if fidelity._inverse_metric is not None and any([other is not None for other in others]):
        raise ValueError("The fidelity 'osv' or a Hilbert one is only for denoising, without bounds or a metric.")

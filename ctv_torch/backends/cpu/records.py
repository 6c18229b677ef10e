"""The records through which Python describes work to the kernels. Addresses are plain integers."""

import numpy as np

#: Larger weights are lowered to this, in units of the image's peak. It changes no result and keeps squares finite.
LARGEST_WEIGHT = 1e15
#: A plane has room for this many penalties, and for as many unknowns.
MOST_PENALTIES = 4
#: A matrix that mixes the channels has at most this many entries.
COLOR_ENTRIES = 16
#: How many totals a stage can add to: the gradients by a weight, by the steps and by such a matrix.
SUMS = 5 + COLOR_ENTRIES
#: The steps σ, β, α and γ of the recurrence in `rows`.
STEPS = ("dual_step", "momentum", "relaxation", "overshoot")


def _record(integers: str, floats: str = "") -> np.dtype:
    return np.dtype([(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()])


#: One call of a kernel. Threads claim tasks, which are the blocks of tiles, by counting `next_task` up.
#: Tile k along an axis starts at pixel k · stride, and shares 2 · halo pixels with each neighbour.
#: Block k starts at the level `first_level` + k · `block_height` and the row `first_row` − k · `block_rows`.
JOB = _record(
    "next_task tasks planes stages stage_count depth sums "
    "memory blank_row tile_bytes level_bytes row_bytes cell_bytes prefetch_bytes lanes channels "
    "height bands band_stride level_halo rows width strips strip_stride column_halo "
    "blocks first_level block_height first_row block_rows",
    "inverse_spacing_0 inverse_spacing_1 inverse_spacing_2 " + " ".join(f"color_{k}" for k in range(COLOR_ENTRIES)),
)

#: The channels of one sample that the norms couple. `slot` is its place in the workspace, where images and fields are
#: held multiplied by `scale`, and weights and duals by `weight_scale`. The steps are for the "prox" form.
PLANE = _record(
    "slot sample group",
    "scale weight_scale dual_to_image prox_scale data_parameter low high "
    + " ".join(f"{name}_{k}" for name in ("weight", "parameter", "dual_step", "step") for k in range(MOST_PENALTIES)),
)

#: One pass of a row function over a tile. `reach` is how many levels of the halo it has to cover.
#: `side` is an image or a tape that it reads or writes, and the strides, in bytes, say where each row is there.
STAGE = _record(
    "function reach side tile_stride sample_stride group_stride channel_stride "
    "level_stride top_stride row_stride column_stride",
    " ".join(STEPS),
)

#: One call of a planar kernel: its tasks, the sizes of a plane, and the addresses of its buffers.
MOST_AXES = 4
PLANAR_JOB = _record(
    "next_task tasks blocks block_rows rows width pixels channels groups size_0 size_1 size_2 map_stride "
    "numbers sums weight point image result by_result by_adjoint by_weight",
    "parameter " + " ".join(f"inverse_spacing_{axis}" for axis in range(MOST_AXES)),
)
PLANAR_NUMBERS = _record("", "weight step")

#: The arguments of a row function. `above` and `below` are its neighbours in other levels, and `behind` and `beyond`
#: those in its own. It works on `width` pixels, and owns those from `first` up to `last`.
ROW_POINTERS = ("job", "plane", "stage", "here", "above", "below", "behind", "beyond", "side", "upcoming", "sums")
ROW_COUNTS = ("width", "first", "last", "levels_after", "rows_after")

"""How `--max-memory` is shared out, since it is for the whole process."""

from typing import NamedTuple

from ctv_torch.inputs.sizes import check_memory

#: What Python, PyTorch and the compiler of the kernels take. A small budget gives them half, which they may exceed.
_PROGRAM_BYTES = 768 << 20
#: The share of the rest for a file's pixels and its result. What doesn't fit is kept on disk.
_PIXEL_SHARE = 0.25


class Budget(NamedTuple):
    """`max_memory` is the flag's value, or None."""

    max_memory: float | None

    @property
    def pixel_bytes(self) -> float:
        """The bytes for pixels."""
        return _PIXEL_SHARE * self._share * check_memory(self.max_memory)

    @property
    def working_share(self) -> float:
        """The share of the budget that is left for solving."""
        return (1 - _PIXEL_SHARE) * self._share

    @staticmethod
    def for_work(size: float) -> float:
        """The budget that leaves `size` bytes for solving."""
        rest = size / (1 - _PIXEL_SHARE)
        return rest + min(rest, _PROGRAM_BYTES)

    @property
    def _share(self) -> float:
        return max(1 - _PROGRAM_BYTES / check_memory(self.max_memory), 0.5)

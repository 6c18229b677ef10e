"""The kernel that walks over the chunks, and the stages that copy one. The top of `chunks` says what those are."""

from collections.abc import Iterator

from llvmlite import ir

from ctv_torch.backends.cpu.chunks import ARGUMENTS, JOB, STAGE
from ctv_torch.backends.cpu.lanes import INDEX, Lanes
from ctv_torch.backends.cpu.routines import Integer, Operand, Routine
from ctv_torch.pixelwise.values import Value


def walk(code: Routine) -> None:
    """Every thread claims scratch memory, and then bands until none is left."""
    builder, (address,) = code.builder, code.arguments
    job = code.integers(address, JOB)
    scratch = job["scratch"] + (address + 8).claim() * job["scratch_bytes"]
    signature = ir.FunctionType(ir.VoidType(), [INDEX] * len(ARGUMENTS))
    with code.tasks(address, job["tasks"]) as task:
        sample = task // job["sample_tasks"]
        first = (task % job["sample_tasks"] * 2 + job["first_band"]) * job["band_chunks"]
        with code.loop(first, (first + job["band_chunks"]).at_most(job["chunks"])) as chunk:
            row, column = chunk // job["row_chunks"], chunk % job["row_chunks"] * job["chunk_width"]
            count = (job["width"] - column).at_most(job["chunk_width"])
            with code.loop(0, job["stage_count"]) as number:
                stage = job["stages"] + number * STAGE.itemsize
                function = builder.inttoptr(stage.integer_there().raw, signature.as_pointer())
                builder.call(function, [x.raw for x in (address, stage, scratch, sample, row, column, count)])


class Chunk:
    """A stage's view of its arguments."""

    def __init__(self, code: Routine) -> None:
        job, self._stage, self._scratch, self.sample, self.row, self.column, self.count = code.arguments
        self.code, self.job, self.stage = code, code.integers(job, JOB), code.integers(self._stage, STAGE)
        #: The flat position of its first pixel, and the address of its sample of the stage's tensor.
        self.pixel = self.row * self.job["width"] + self.column
        self.tensor = code.address(self.stage["tensor"], self.sample * self.stage["stride"])

    def scratch(self, plane: Operand) -> Integer:
        """The address of a plane of scratch memory."""
        return self.code.address(self._scratch, self.job["pitch"] * plane)

    def own(self, plane: Operand) -> Integer:
        """The same, counting from the stage's first plane."""
        return self.scratch(self.stage["plane"] + plane)

    def in_tensor(self, plane: Integer) -> Integer:
        """The address of the chunk in a plane of the stage's tensor."""
        return self.code.address(self.tensor, plane * self.job["pixels"] + self.pixel)

    def pixels(self) -> Iterator[tuple[Lanes, Integer]]:
        """See `Routine.span`."""
        return self.code.span(0, self.count)

    def parameter(self) -> Value:
        """The stage's, in every lane."""
        return self.code.lanes.number(self.code.lanes.member(self._stage.pointer(), STAGE, "parameter"))


def load(code: Routine) -> None:
    """Copy the tensor's planes into scratch memory."""
    _copy(code, into_scratch=True)


def store(code: Routine) -> None:
    """Copy planes of scratch memory into the tensor."""
    _copy(code, into_scratch=False)


def _copy(code: Routine, into_scratch: bool) -> None:
    """Either way, start to fetch the tensor's next chunk."""
    chunk = Chunk(code)
    with code.loop(0, chunk.stage["planes"]) as plane:
        in_tensor, own = chunk.in_tensor(plane), chunk.own(plane)
        source, target = (in_tensor, own) if into_scratch else (own, in_tensor)
        for lanes, x in chunk.pixels():
            code.store(target, x, code.load(lanes, source, x))
            code.prefetch(in_tensor, x + chunk.count)


def fill(code: Routine) -> None:
    """Set planes of scratch memory to the sample's one number in the tensor."""
    chunk = Chunk(code)
    number = code.gather(code.lanes, chunk.tensor, [chunk.count * 0] * code.lanes.count)
    with code.loop(0, chunk.stage["planes"]) as plane, code.loop(0, chunk.count, code.lanes.count) as x:
        code.store(chunk.own(plane), x, number)

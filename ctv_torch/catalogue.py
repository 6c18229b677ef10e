"""The table of fidelities and regularisers. It imports nothing, so that the command line can list them at once."""

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from ctv_torch.fidelities.poisson import Poisson
    from ctv_torch.regularizers.huber import Huber
    from ctv_torch.regularizers.tgv import TGV

#: The classes that `ctv_torch` exports, because they take arguments.
__all__ = ["TGV", "Huber", "Poisson"]


class Entry(NamedTuple):
    """Where a part's class is, as `module:Class`, and what the commands' help says of it, if they offer it."""

    home: str
    purpose: str
    #: The name of the class's first argument, if it takes a number.
    argument: str = ""


FIDELITIES = {
    "l2": Entry("fidelities.l2:LeastSquares", "for grain"),
    "l1": Entry("fidelities.l1:AbsoluteError", "for specks in single channels"),
    "l21": Entry("fidelities.l21:PixelDistance", "for specks in whole pixels"),
    "poisson": Entry("fidelities.poisson:Poisson", "for photon counts", "background"),
    "osv": Entry("fidelities.hilbert:OsherSoleVese", ""),
}

REGULARIZERS = {
    "tv": Entry("regularizers.tv:TotalVariation", "for flat regions"),
    "tgv": Entry("regularizers.tgv:TGV", "for ramps", "ratio"),
    "huber": Entry("regularizers.huber:Huber", "for gentle shading", "threshold"),
}

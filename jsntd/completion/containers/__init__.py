"""The forms that data comes in, each of which gets its results back in the same form."""

import sys

from jsntd.completion.containers.base import Container
from jsntd.completion.containers.datasets import DatasetContainer
from jsntd.completion.containers.frames import FrameContainer
from jsntd.data.inputs import Data
from jsntd.data.labelled import Labelled


def opened(
    data: Data, *, as_given: bool = False, like: Labelled | None = None, mode: int = 0
) -> Container:
    """The container of `data`.

    Args:
        as_given: whether a frame must stay a matrix with its rows in their order.
        like: the tensor to whose labels those of a frame are matched, in every mode but `mode`.
    """
    if isinstance(data, Container):
        return data
    pandas, xarray = sys.modules.get("pandas"), sys.modules.get("xarray")
    if pandas and isinstance(data, (pandas.DataFrame, pandas.Series)):
        return FrameContainer(data, as_given, like, mode)
    if xarray and isinstance(data, xarray.Dataset):
        return DatasetContainer(data, like)
    return Container(data)

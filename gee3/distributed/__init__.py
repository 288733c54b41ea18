"""The same models on a Dask frame, which may be larger than the memory of one machine."""

try:
    import dask.dataframe
    import dask.distributed  # noqa: F401
except ImportError as error:
    raise ImportError(
        'gee3.distributed needs Dask, which comes with the extra: pip install "gee3[dask]"'
    ) from error

from gee3.distributed._model import gee

__all__ = ["gee"]

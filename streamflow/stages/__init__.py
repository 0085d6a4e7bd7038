"""The nodes of a graph, in a folder for each subject, and the contract for writing your own."""

from streamflow.stages.contract import (
    Context,
    FilterParams,
    Format,
    ModelEdge,
    ModelFormat,
    ParamError,
    Params,
    ReadPath,
    Signal,
    Signals,
    Stage,
    WritePath,
)

__all__ = [
    "Context",
    "FilterParams",
    "Format",
    "ModelEdge",
    "ModelFormat",
    "ParamError",
    "Params",
    "ReadPath",
    "Signal",
    "Signals",
    "Stage",
    "WritePath",
]

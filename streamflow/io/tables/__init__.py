"""Tables as people save them, read and written in bounded memory."""

from streamflow.io.tables.options import TableOptions
from streamflow.io.tables.reader import TableReader, is_stream
from streamflow.io.tables.writer import TableWriter

__all__ = ["TableOptions", "TableReader", "TableWriter", "is_stream"]

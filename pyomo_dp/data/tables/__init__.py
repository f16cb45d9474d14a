"""Tables as people save them: CSV, TSV and xlsx.

Reading goes from a file, after any `unpacking`, to rows (`delimited`, `workbook`) without its
`remarks`, to a header and a body (`layout`), to typed columns (`values`).
"""

from .reader import read_known, read_table
from .unused import check_unused
from .writer import write_table

__all__ = ["check_unused", "read_known", "read_table", "write_table"]

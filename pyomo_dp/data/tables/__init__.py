"""Tables as people save them: CSV, TSV and xlsx.

Reading goes from a file to rows (`delimited`, `workbook`), to a header and a body (`layout`),
to typed columns (`values`).
"""

from .reader import read_table
from .writer import write_table

__all__ = ["read_table", "write_table"]

"""Dates as people write them, and the stages and seasons that they stand for.

Text is cut into fields (`spellings`), which give dates once their order is settled (`reader`).
`numbered` finds those that are written as numbers, `zones` knows summer time, `trading` finds
when a market is open, and `calendars` counts the stages between dates.
"""

from .order import doubt_columns_out_of_order, doubt_rows_out_of_order
from .reader import check_day_first, dates_in, read_dates

__all__ = [
    "check_day_first",
    "dates_in",
    "doubt_columns_out_of_order",
    "doubt_rows_out_of_order",
    "read_dates",
]

"""Reading a time series from a text table, as spreadsheets, loggers and people save it."""

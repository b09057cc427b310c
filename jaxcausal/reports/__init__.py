"""The report: what goes into it, its tables and figures, and the files that hold them."""

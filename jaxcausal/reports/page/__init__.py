"""The report as a web page: its templates, and what they read."""

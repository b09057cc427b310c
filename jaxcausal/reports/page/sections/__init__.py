"""The templates of the report's sections, which report.html includes."""

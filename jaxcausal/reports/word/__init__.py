"""The report as a Word document, which is made from the rendered page."""

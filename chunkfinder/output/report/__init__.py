"""The report: one HTML file that draws itself in the browser."""

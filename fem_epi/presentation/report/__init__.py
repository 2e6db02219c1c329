"""report.html: one page on a stored run, which needs nothing but a browser."""

"""`compare`: the command, its runs, and its report as text, JSON and a page."""

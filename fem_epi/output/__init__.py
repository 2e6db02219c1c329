"""What a run leaves behind: series, tables, checkpoints, figures and the report."""

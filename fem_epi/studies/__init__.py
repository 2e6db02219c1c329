"""Studies of one case over many solves: scenarios, sensitivity and optimal control."""

CASE_TABLES = ("scenarios", "uncertain", "outcomes", "control")

"""A stored run or a verdict made visible: figures, the report and the viewer."""

"""Models as data: expressions, flows and their exact derivatives."""

"""The page, figures and printed words of a fit."""

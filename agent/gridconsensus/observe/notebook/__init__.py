"""A result as DataFrames, figures and a table in a notebook."""

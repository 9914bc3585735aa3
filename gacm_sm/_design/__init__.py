"""From a formula and a table to arrays: terms, spline bases and the tensor operator."""

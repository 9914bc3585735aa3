"""The portable format: a model's terms as plain data, and the small language that runs them."""

"""The numerics of selection and estimation: arrays in, frozen records out, no pandas."""

"""The measurements behind `mcbf bench`."""

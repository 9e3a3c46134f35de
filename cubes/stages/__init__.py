"""The stages that products share, from a plan to published files."""

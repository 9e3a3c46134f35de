"""Tall and short crops from GEDI shots: the steps of Di Tommaso et al. (2023), section 3."""

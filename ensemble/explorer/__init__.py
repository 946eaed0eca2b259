"""The page of `ensemble explore`, on which sliders rerun a study. Start at `exploration`."""

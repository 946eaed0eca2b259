"""From a model to a pure JAX function of one draw. No I/O and no xarray here."""

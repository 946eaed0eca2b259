"""Which unknown drives an outcome. One file a method; `analysis` runs them on a study."""

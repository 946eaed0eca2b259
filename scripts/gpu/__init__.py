"""Tools that run GPU code without a GPU. They are for tests, and no part of the package."""

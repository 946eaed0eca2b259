"""The GPU engines: `cuda`, which runs our own PTX kernel, and `xla` as its fallback."""

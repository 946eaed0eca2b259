"""The `xla` engine on a CPU: the fallback for programs that our own compiler cannot lower."""

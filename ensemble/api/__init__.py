"""The jobs that take a study to a finished result. The command and Python share them."""

"""The plots and the HTML report, which are made from a stored result alone. Start at `page`."""

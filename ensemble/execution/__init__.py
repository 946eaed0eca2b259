"""Where chunks run: on threads or a cluster, saved as they finish, into an output folder."""

"""Getting a cluster, and running blocks on it with retry, resume and progress."""

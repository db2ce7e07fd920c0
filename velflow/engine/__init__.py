"""Running blocks of CMPs into a store, with retry, resume and progress."""

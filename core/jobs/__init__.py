"""The jobs that a user can run, and the pipeline that runs them."""

"""Entry points that train, evaluate, build the tables and benchmark."""

"""The tables: what each one holds, the sweeps that fill it, and its formats."""

"""The scripts that make the package's trained and fitted values."""

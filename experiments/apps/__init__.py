"""The Hydra applications: jpegmend-prepare, -train, -eval and -tables."""

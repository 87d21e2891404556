"""The offline stage: source images to damaged files to cached stage outputs."""

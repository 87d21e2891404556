"""One definition per table, and their rendering."""

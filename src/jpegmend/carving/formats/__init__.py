"""Pictures and videos that are no JPEG. Each module recognises a start, and gives a length."""

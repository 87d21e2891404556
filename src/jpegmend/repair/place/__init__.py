"""The front ends: from a picture's coded bytes to runs in their places."""

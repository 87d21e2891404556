"""The jpegmend command and its reports."""

"""`jpegmend review`: a local server, and its page for looking at results and correcting them."""

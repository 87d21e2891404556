"""The file around the picture: transfers, junk, metadata, previews and trailers."""

"""Pictures that are spread over several scans."""

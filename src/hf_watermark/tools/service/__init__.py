"""The detection service: HTTP, access and receipts."""

"""The detection service: HTTP, access and receipts. Only `judging` and what imports it load torch."""

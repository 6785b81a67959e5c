"""A detector, model or tokenizer in a folder or on the Hub."""

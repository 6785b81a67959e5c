"""Small tools that know nothing of watermarks."""

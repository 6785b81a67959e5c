"""Conversations: the many ways in which logs spell them, and the prompts that they become."""

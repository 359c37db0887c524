"""Calling f: in parallel, through failures, through the cache."""

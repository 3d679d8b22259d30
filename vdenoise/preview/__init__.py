"""One page on which to judge the result, and choose the settings, before a long run."""

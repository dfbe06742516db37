"""Verdicts and their figures in words. The terminal, the page, the gates and notifications all read these."""

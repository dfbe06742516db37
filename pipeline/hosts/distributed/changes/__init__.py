"""Changing what a group runs. `stopwise apply` and a worker that starts with a new file go the same way.

merge.py      the file, with what the group keeps although the file lacks it
plan.py       the next edition, or why the stored state cannot take it
summary.py    what that changes, in words
follow.py     how running workers learn of it, and say that they have taken it
apply.py      the command
"""

"""What happens on the dates of the grid.

A kind of event is a subclass of `Event`, in `event.py`. There are three: `exercise.py`; `barrier.py`, which watches
between dates by the `brownian_bridge.py`; and `scheduled.py`, for a problem's own `event_state` and `event_value`.

`calendar.py` lists a problem's events in the order in which they act. For paths or points it gives the `DateOperator`
of `operator.py`, which takes Y just after a date to Y just before it. The losses, the correction, the bounds and
`predict` work with that operator, whatever is in it.
"""

"""The smart grid's own commands: `price_of_anarchy.py` and `households.py`."""

"""Objects to plain data and back.

`checkpoint.py` has the format and its migrations, and `schema.py` says what each field may hold. `building.py` makes
parts from `{class_path, init_args}`, and `recipes.py` does so for a user's torch classes. None imports what a
checkpoint names.
"""

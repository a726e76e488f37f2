"""The check of a solved trajectory against the keys of its mission file, in physical units.

`verify()` shows that a solution obeys its model. This package shows that it obeys the file. It
reads the file's validated tables and the record behind `trajectory()`, and deliberately uses
neither the Transfer that they were translated into nor the model's expressions: a key that the
translation lost would be lost to such a check too. Only the physics of `astro` is shared.
"""

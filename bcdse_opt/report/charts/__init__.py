"""The numbers behind the page's charts, as JSON for the scripts in `templates` to draw.

It may use the files of `report` and below.
"""

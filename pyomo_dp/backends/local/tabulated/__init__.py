"""The local method for a stage that is a `transformations.funnel.Funnel`.

`breakpoints` finds where the value of the post-decision state bends, and `backend` tabulates it
there and solves the early stage against that table. So no outcome brings a row or a binary.
"""

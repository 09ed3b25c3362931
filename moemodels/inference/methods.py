"""The methods of a fitted model that interpret and check it."""


class InferenceMethods:
    pass

"""The methods of a fitted model that draw and tabulate it."""


class ReportMethods:
    pass

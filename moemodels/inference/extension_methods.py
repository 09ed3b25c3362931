"""The methods that only trees, mixed effects and lags have."""


class ExtensionMethods:
    pass

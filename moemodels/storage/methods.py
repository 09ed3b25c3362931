"""What a model and its fit save."""

from typing import Any

from moemodels._saveable import Saveable
from moemodels.specification import Parts


class ModelStorage(Saveable):
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**({"saved_as": "model"} if ModelStorage in cls.__bases__ else options))

    def _saved(self: Any) -> dict[str, Any]:
        return {
            "design": self._design,
            "source": self._source,
            "specification": self._structure.specification,
            "notes": list(self._notes),
            "priors": self.priors,
            "parameters": list(self._structure.names),
        }

    @classmethod
    def _restored(cls: Any, saved: dict[str, Any]) -> Any:
        from moemodels.storage.checks import check_restored

        parts = Parts(saved["design"], saved["source"], saved["specification"], tuple(saved["notes"]))
        model = cls._assembled(parts, saved["priors"])
        check_restored(model, saved["parameters"])
        return model


class ResultsStorage(Saveable):
    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**({"saved_as": "results"} if ResultsStorage in cls.__bases__ else options))

    def _saved(self: Any) -> dict[str, Any]:
        return {"model": self.model, "fit": self._record, "use_t": self.use_t}

    @classmethod
    def _restored(cls: Any, saved: dict[str, Any]) -> Any:
        results = cls(saved["model"], saved["fit"])
        results.use_t = saved["use_t"]
        return results

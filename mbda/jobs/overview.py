"""What `mbda check` says about a config."""

from typing import Any

from mbda.config.settings import Settings
from mbda.engine.study import Study
from mbda.jobs.footprint import check_footprint, walker_bytes


def overview(settings: Settings) -> dict[str, Any]:
    study = Study(settings, propagating=settings.propagate is not None)
    check_footprint(study)
    sectors = study.sectors
    listed = study.contenders if study.together else study.contenders[:1]
    return study.description() | {
        "walls": len(sectors.walls),
        "classes": len(sectors.classes()),
        "open_classes": len(study.open_classes),
        "candidates": [sectors.describe(label) for label in study.contenders],
        "sectors_per_class": sectors.count,
        "sectors": [sectors.name(label) for label in sectors.of_classes(listed).tolist()],
        "sign_free": study.sign_free,
        "steps_per_leg": study.steps_per_leg,
        "memory_bytes": walker_bytes(study),
        "notes": study.notes,
        "warnings": [caution.text for caution in study.cautions],
    }

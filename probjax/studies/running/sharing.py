"""Whether a stage is worth sharing among devices, which makes its code slower to compile."""

from jax.sharding import Mesh

from probjax.studies.question import Question
from probjax.studies.running.pieces import width_of

# In simulated numbers times their effort: about half a second of work for one core.
_WORTH_SHARING = 2**26


def mesh_for(question: Question, samples: int, mesh: Mesh | None) -> Mesh | None:
    """`samples` counts each as often as it is simulated. Several hosts share all their work."""
    if mesh is None or mesh.size == 1:
        return None
    is_long = samples * width_of(question) * question.effort >= _WORTH_SHARING
    return mesh if is_long or mesh.is_multi_process else None

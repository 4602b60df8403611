"""What differs between the models for MRI and for video."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Style:
    """The first six are the variances of the priors, over the square of the threshold."""

    along_motion: float
    texture: float
    remainder_values: float
    remainder_edges: float = 0.36
    basis_edges: float = 0.36
    basis_values: float = 0.072
    #: The fewest iterations in which the threshold falls.
    cooling_steps: int = 18
    #: In a stream, the factor by which it falls in an iteration on new frames.
    live_cooling: float = 0.65
    #: Whether the measurements are trusted, so that the frames end by agreeing with them.
    is_consistent: bool = False


MRI = Style(along_motion=0.18, texture=0.072, remainder_values=0.108)
#: Less of a video is low rank, and its objects cross many pixels in a frame. Uniform samples leave
#: out low frequencies, which only more iterations bring in from other frames.
VIDEO = Style(0.4, 0.12, 0.05, cooling_steps=36, live_cooling=0.85, is_consistent=True)

"""A figure that a notebook shows."""

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """Jupyter would draw matplotlib's own only after pyplot has been used."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format='png')
        return picture.getvalue()

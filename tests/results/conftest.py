import pytest
from matplotlib.figure import Figure


@pytest.fixture
def quick_figures(monkeypatch):
    """A report still draws each figure, but only once and small. Its PDF files are empty."""
    save = Figure.savefig

    def save_quickly(figure, path, *, format, dpi):
        save(figure, path, format=format, dpi=20) if format == "png" else path.touch()

    monkeypatch.setattr(Figure, "savefig", save_quickly)

import sys

USUAL_RECURSION_LIMIT = sys.getrecursionlimit()


def pytest_collection_finish():
    """Importing py_ecc raises the limit, under which deep nesting would not act as in real use."""
    sys.setrecursionlimit(USUAL_RECURSION_LIMIT)

"""The report: a paper's analysis section as a page, with its tables and figures as files."""

from ensemble._report.build import build, files_of
from ensemble._report.document import Request

__all__ = ["Request", "build", "files_of"]

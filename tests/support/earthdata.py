"""A stand-in for the three calls of earthaccess that would reach NASA."""

import inspect
import shutil
from pathlib import Path
from types import SimpleNamespace

import earthaccess


class Earthdata:
    """Serves the granules in a folder, and checks each call against earthaccess's own interface."""

    def __init__(self, folder, monkeypatch):
        self.folder, self.searches, self.downloads, self.has_login = folder, [], [], True
        self._signature = inspect.signature(earthaccess.download)
        for name in ("search_data", "login", "download"):
            monkeypatch.setattr(earthaccess, name, getattr(self, name))

    def search_data(self, **query):
        self.searches.append(earthaccess.DataGranules().parameters(**query).params)
        links = (
            [
                {"Type": "GET DATA", "URL": f"https://earthdata.invalid/{path.name}{end}"}
                for end in ("", ".xml")
            ]
            for path in self.folder.glob(f"{query['short_name']}*")
        )
        return [earthaccess.DataGranule({"umm": {"RelatedUrls": urls}}) for urls in links]

    def login(self, strategy):
        assert strategy in ("environment", "netrc")
        if not self.has_login or strategy == "environment":
            raise earthaccess.exceptions.LoginStrategyUnavailable
        return SimpleNamespace(authenticated=True)

    def download(self, urls, folder, **options):
        self._signature.bind(urls, folder, **options)
        self.downloads += urls
        return [Path(shutil.copy(self.folder / url.rpartition("/")[2], folder)) for url in urls]

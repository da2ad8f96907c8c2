"""The process: settings, the cache on disk, forks, paths and progress."""

"""The back ends that have the compiler make one kernel of a chunk's rounds."""
